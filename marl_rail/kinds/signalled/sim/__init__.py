"""What a signalled railway adds to the rules of operations."""
