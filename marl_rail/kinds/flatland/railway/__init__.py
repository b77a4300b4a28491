"""A Flatland level is kept here as plain data, and turned into a railway."""
