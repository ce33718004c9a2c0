"""Measuring and tuning estimators on logs whose SOC is known."""
