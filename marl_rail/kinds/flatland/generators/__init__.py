"""Generated levels."""
