"""The step program: straight-line operations on scaled values, and how it is built."""
