"""Kalman filters for any `System`. They know nothing of batteries."""
