"""Turning a draft into a network."""
