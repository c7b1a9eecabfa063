"""Questions beyond a mean at a later time, turned into jobs that any estimator can sample."""
