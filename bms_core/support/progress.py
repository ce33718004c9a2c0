"""How long computations report on themselves."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # (stage, share done)


def silent(stage: str, done: float) -> None:
    """Shows nothing."""
