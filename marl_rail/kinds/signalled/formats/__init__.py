"""The tables of a signalled railway, and railtoolkit's files."""
