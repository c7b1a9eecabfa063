"""Outputs beyond a mean at a fixed time, reduced to jobs that any estimator can sample."""
