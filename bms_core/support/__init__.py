"""Files, TOML documents, errors and the Numba set-up. Nothing here knows of batteries."""
