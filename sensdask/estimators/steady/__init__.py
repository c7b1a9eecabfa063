"""The steady state: finding how soon paths reach it, and averaging over a window after that."""
