"""Fitting a cell model to measured logs."""
