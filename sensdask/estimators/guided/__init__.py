"""The guided estimator: its paths, the linearised network, the fit and the samples."""
