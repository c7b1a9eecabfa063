"""Intervals, rankings, extrapolation, tables and plots of results."""
