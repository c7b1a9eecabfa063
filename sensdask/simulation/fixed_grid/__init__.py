"""Paths that all leap at the same times, so that NumPy moves them together."""
