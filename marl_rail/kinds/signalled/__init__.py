"""Signalled railways, on which trains have a length and a speed, and are given the track one route at a time.

They are compiled to operations, so this kind builds on `displib`.
"""

BUILDS_ON = ("displib",)
CHOICES: dict[str, tuple[str, str]] = {}
