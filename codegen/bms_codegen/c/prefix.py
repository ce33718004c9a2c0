"""Refusing a prefix with which the C could not compile."""

from collections.abc import Iterable

from bms_core.support.errors import BmsError

# What the C includes, and what glibc's headers include in turn.
_HEADERS = "stdint", "stdbool", "stddef", "float", "features"
_PUBLIC = "init init_soc step save restore state_t cell_t input_t output_t calibration_t"
_MACROS = "H GNU CELL_COUNT STEP_US RECORD_SIZE HORIZON_COUNT"


def check_prefix(prefix: str, internal_names: Iterable[str]) -> None:
    if prefix in _HEADERS:
        raise BmsError(f"prefix: {prefix}.h would hide C's own <{prefix}.h>; choose another")
    public = {f"{prefix}_{name}" for name in _PUBLIC.split()}
    public |= {f"{prefix.upper()}_{name}" for name in _MACROS.split()}
    if taken := sorted(public.intersection(internal_names)):
        raise BmsError(f"prefix: the generated C already has a {taken[0]}; choose another")
