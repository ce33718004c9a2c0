"""The one error that users are meant to see."""


class BmsError(Exception):
    """Bad input or a missing tool. The message names the file, the place and the cause."""
