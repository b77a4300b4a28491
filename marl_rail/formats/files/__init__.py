"""Read files of any subject within limits on their size, and write them atomically."""
