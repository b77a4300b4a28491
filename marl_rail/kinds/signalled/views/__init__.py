"""The report's charts and the replay of a signalled railway."""
