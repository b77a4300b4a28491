"""Pictures of a railway and its trains. None needs a display.

A `Drawing` has the track's geometry and `style.py` its style, both as plain data. A `Scene` is one moment, taken from a
simulation or from a `Recording`. `painter.py` paints these with Pillow, and the scripts in web/ in a browser.
"""
