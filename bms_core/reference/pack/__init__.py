"""The reference for what is computed from the cells' estimates: health, pack and power."""
