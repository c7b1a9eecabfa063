"""Plots of a results Dataset, with matplotlib."""

from sensdask.analysis.plots.overview import save_overview
from sensdask.analysis.plots.panels import plot_along, plot_methods, plot_ranked, plot_tuning

__all__ = ["plot_along", "plot_methods", "plot_ranked", "plot_tuning", "save_overview"]
