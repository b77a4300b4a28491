"""These observations are hand-designed features, each for some kinds of railway."""
