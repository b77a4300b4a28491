"""The report's tables and charts for circuits."""
