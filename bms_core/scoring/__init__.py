"""Measuring estimators against logs whose SOC is known. `evaluation.evaluate` is the way in."""
