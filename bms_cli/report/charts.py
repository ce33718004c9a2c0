"""Plotly figures, as the plain dictionaries that the page hands to plotly.js."""

import html
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bms_core.support.envelope import Envelope

PlotTrace = dict[str, Any]
_COLOURS = ("#1f6fb2", "#d9731a", "#2a9450", "#c43c3c", "#7e57b5", "#8a6d3b", "#c7509a", "#5c6b78")


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _numbers(values: ArrayLike) -> list[float | None]:
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in np.ravel(values)]


def line(name: str, x: ArrayLike, y: ArrayLike, number: int = 0, **style: Any) -> PlotTrace:
    label = html.escape(name, quote=False)  # Plotly would render tags in a user's file name
    drawn = {"mode": "lines", "line": {"color": colour(number), "width": 1.3} | style}
    return {"name": label, "legendgroup": label, "x": _numbers(x), "y": _numbers(y), **drawn}


def peaks(
    name: str,
    curve: Envelope,
    column: int,
    step_x: float,
    scale: float = 1,
    number: int | None = None,
) -> PlotTrace:
    """A line that reaches the least and the greatest value in every bucket."""
    steps, low, high = curve.buckets()
    x, y = steps, low[:, column]
    if curve.bucket_steps > 1:
        x, y = steps.repeat(2), np.stack([low[:, column], high[:, column]], axis=1)
    return line(name, x * step_x, y * scale, column if number is None else number)


def band(
    name: str,
    lower: Envelope,
    upper: Envelope,
    column: int,
    step_x: float,
    scale: float,
    number: int | None = None,
) -> PlotTrace:
    (steps, low, _), (_, _, high) = lower.buckets(), upper.buckets()
    outline = np.append(low[:, column], high[::-1, column])
    number = column if number is None else number
    trace = line(name, np.append(steps, steps[::-1]) * step_x, outline * scale, number, width=0)
    filled = {"fill": "toself", "opacity": 0.2, "fillcolor": colour(number)}
    return trace | filled | {"showlegend": False, "hoverinfo": "skip"}


def figure(
    title: str, x_title: str, y_title: str, traces: list[PlotTrace], **layout: Any
) -> dict[str, Any]:
    axis = {
        "gridcolor": "#e6e9ec",
        "zerolinecolor": "#b8c0c7",
        "automargin": True,
        "exponentformat": "e",
    }
    return {
        "data": traces,
        "layout": {
            "title": {
                "text": html.escape(title, quote=False),
                "x": 0,
                "xref": "paper",
                "font": {"size": 15},
            },
            "xaxis": axis | {"title": {"text": x_title}, "exponentformat": "none"},
            "yaxis": axis | {"title": {"text": y_title}} | layout.pop("yaxis", {}),
            "margin": {"l": 60, "r": 10, "t": 44, "b": 44},
            "font": {"family": "system-ui, sans-serif", "size": 12},
            **layout,
        },
    }


def error_histogram(edges: ArrayLike, counts: ArrayLike) -> dict[str, Any]:
    limits, share = np.asarray(edges, float), np.asarray(counts, float)
    centres, width = (limits[1:] + limits[:-1]) / 2, limits[1] - limits[0]
    density = _numbers(share / max(share.sum(), 1) / width)
    bars = {
        "type": "bar",
        "name": "found",
        "x": _numbers(centres),
        "y": density,
        "marker": {"color": colour(0)},
    }
    normal = line("normal", centres, np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi), 1)
    return figure(
        "Error over sigma: beyond ±3 the bounds did not hold",
        "error / sigma",
        "density",
        [bars, normal],
    )
