"""The report's tables and charts for lines."""
