"""Capacity fade, measured from cycling logs and projected to the end of life."""
