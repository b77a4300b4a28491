"""A small kind of railway, which builds on `stations`."""

CHOICES = {}
