"""The geometry of the pages' small charts, which the templates draw as SVG."""

import math
from dataclasses import dataclass

import numpy as np

_MOST_POINTS = 400


@dataclass(frozen=True)
class SignedCurve:
    """Polygons in a box of 1000 by 100, and the height of zero in it."""

    positive: str
    negative: str
    zero: float


@dataclass(frozen=True)
class LogChart:
    """Positions from 0 to 1, rightward and downward. Each has its label."""

    points: list[tuple[float, float, str]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def signed_curve(values: np.ndarray) -> SignedCurve:
    values = np.nan_to_num(values)
    if len(values) > _MOST_POINTS:
        # Keep each stretch's extreme, so that a narrow line stays visible.
        stretches = np.array_split(values, _MOST_POINTS)
        values = np.array([stretch[np.abs(stretch).argmax()] for stretch in stretches])
    top, bottom = max(values.max(), 0), min(values.min(), 0)
    scale = 96 / (top - bottom) if top > bottom else 0
    zero = 2 + top * scale if scale else 98
    x = np.linspace(0, 1000, len(values))

    def polygon(part: np.ndarray) -> str:
        outline = " ".join(f"{a:.0f},{zero - b * scale:.1f}" for a, b in zip(x, part, strict=True))
        return f"0,{zero:.1f} {outline} 1000,{zero:.1f}"

    return SignedCurve(polygon(np.maximum(values, 0)), polygon(np.minimum(values, 0)), zero)


def singular_value_chart(singular_values: np.ndarray) -> LogChart:
    shown = singular_values[singular_values > 0][:_MOST_POINTS]
    if not shown.size:
        return LogChart([], [], [])
    depths = np.minimum(np.log10(shown.max() / shown), 8)
    decades = max(1, math.ceil(depths.max()))
    x = (np.arange(len(shown)) + 0.5) / len(shown)
    every = math.ceil(len(shown) / 16)
    return LogChart(
        [(x[k], depths[k] / decades, f"{k + 1}: {shown[k]:.4g}") for k in range(len(shown))],
        [(x[k], str(k + 1)) for k in range(0, len(shown), every)],
        [(d / decades, f"{10.0**-d:g}") for d in range(decades + 1)],
    )
