"""Generated layouts."""
