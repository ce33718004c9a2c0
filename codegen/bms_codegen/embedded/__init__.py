"""The embedded form of the estimator, written once for every arithmetic."""
