"""A model as a function of its parameters, which can be called again and again."""
