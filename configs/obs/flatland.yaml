name: flatland
channels: 2  # or 5
rows: null
columns: null
