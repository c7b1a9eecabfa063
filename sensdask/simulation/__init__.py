"""Lowering a model for the kernels, and running its paths and pairs."""
