"""The noise in magnitude images."""
