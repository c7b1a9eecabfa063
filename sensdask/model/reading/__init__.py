"""SBML, Antimony and Python, each read into a draft."""
