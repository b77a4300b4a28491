"""Hand-designed observations for Flatland levels."""
