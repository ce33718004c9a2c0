"""From a step program to files."""
