name: image
# null fits the railway, up to 9 rows and 24 columns.
rows: null
columns: null
# Options for a network that is to work on any layout; null is false.
centred: null
turned: null
ways: null
