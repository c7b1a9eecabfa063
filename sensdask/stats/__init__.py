"""Statistics that merge, and whether their error bars can be trusted."""
