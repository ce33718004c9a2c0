"""The step program, run in Python bit for bit."""
