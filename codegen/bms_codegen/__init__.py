"""From an estimator config to C99, and to a Python twin that computes the same bits."""

from bms_codegen.folder import generate, stale_files
from bms_codegen.twin.estimator import Twin

__all__ = ["Twin", "generate", "stale_files"]
