"""CSV files and workbooks are read here as people save them."""
