"""A freight plan has circuits, which trains run over and over."""
