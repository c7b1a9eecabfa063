"""Expressions: parsing, printing, derivatives, bounds and assembly to a tape."""
