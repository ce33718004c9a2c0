"""Builds the generated C, runs it on a target, and compares it with Python step by step."""

from bms_sil.run import SilResult, run_sil
from bms_sil.target import load_target

__all__ = ["SilResult", "load_target", "run_sil"]
