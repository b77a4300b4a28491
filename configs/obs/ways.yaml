name: ways
