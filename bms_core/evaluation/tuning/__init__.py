"""Searching the noise settings on logs. `search.tune` is the way in."""
