"""Logs of one cell in order of age, without what two of them both hold."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_core.analysis.ageing.legs import Leg, find_legs
from bms_core.logs.log import Log


class LogLegs(NamedTuple):
    source: str
    place: int  # among the logs as they were given
    legs: list[Leg]
    origin_s: tuple[float, float]  # the date at its time 0: read day first, and month first


def in_order_of_age(logs: Iterable[Log]) -> tuple[list[LogLegs], list[str]]:
    """By their dates if all have one, and else as they are given. Also gives warnings."""
    found, starts_s = [], []
    for place, log in enumerate(logs):
        starts_s.append(log.started_s or (np.nan, np.nan))
        day_first, month_first = np.subtract(starts_s[-1], log.time_s[0]).tolist()
        found.append(LogLegs(log.source, place, list(find_legs(log)), (day_first, month_first)))
    readings = [n for n, each in enumerate(np.transpose(starts_s)) if np.isfinite(each).all()]
    # Of two exports of one test, the longer comes first.
    orders = {
        tuple(sorted(range(len(found)), key=lambda n: (starts_s[n][reading], -len(found[n].legs))))
        for reading in readings
    }
    warnings = []
    if len(orders) == 1:
        found = [found[place] for place in orders.pop()]
    elif orders:
        warnings.append(
            "the dates read both ways, so the logs are taken as given; see --date-order"
        )
    elif len(found) > 1:
        warnings.append("not every log has dates, so they are taken in the order given")
    return _without_repeats(found, readings[0] if readings else None, warnings), warnings


def _without_repeats(
    logs: list[LogLegs], reading: int | None, warnings: list[str]
) -> list[LogLegs]:
    holders: dict[tuple[float, ...], str] = {}
    kept = []
    for log in logs:
        keys = [
            (leg.start_s, leg.start_v, leg.drawn_ah)
            if reading is None
            else (round(log.origin_s[reading] + leg.start_s), leg.start_v)
            for leg in log.legs
        ]
        new = [leg for leg, key in zip(log.legs, keys, strict=True) if key not in holders]
        if len(new) < len(keys):
            other = Path(next(holders[key] for key in keys if key in holders)).name
            what = "repeats part of" if new else "is a duplicate of"
            warnings.append(f"{Path(log.source).name} {what} {other}; each cycle counts once")
        holders = dict.fromkeys(keys, log.source) | holders
        kept += [log._replace(legs=new)] * bool(new or not keys)
    return kept
