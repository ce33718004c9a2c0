"""File formats, each of which yields a `Table`."""
