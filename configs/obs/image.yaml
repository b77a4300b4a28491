name: image
# null fits the railway, up to 9 rows and 24 columns.
rows: null
columns: null
