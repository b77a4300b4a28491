"""Hand-designed observations for trains that choose their routes."""
