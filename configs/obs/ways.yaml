name: ways
stops: null
