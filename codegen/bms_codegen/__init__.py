"""From an estimator config to C99, and to a twin that runs that C from Python."""

from bms_codegen.folder import generate, stale_files
from bms_codegen.twin import Twin

__all__ = ["Twin", "generate", "stale_files"]
