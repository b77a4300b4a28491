"""`algo=gate` learns when trains should enter a Flatland level."""
