"""Scoring an estimator against the true SOC, and tuning it for that score."""
