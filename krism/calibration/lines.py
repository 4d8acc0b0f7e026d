"""The image of the aperture that a narrow line draws on a camera: upright bars, slightly turned."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

_BINS_PER_PX = 4
_MARGIN_PX = 12
# The rows that are fitted. The bars' ends are ragged where the aperture is turned.
_INNER_HEIGHT = 0.8


@dataclass(frozen=True, eq=False)
class Bars:
    """A fit to a `LineImage`, in its columns. `bits` run from left to right, with a mean of 1."""

    column: float
    bit_px: float
    blur_px: float
    bits: np.ndarray
    residual: float
    model: np.ndarray


@dataclass(frozen=True, eq=False)
class LineImage:
    """The bars that one line draws.

    Attributes:
        row: Their middle row.
        height_px: Their length.
        slant: The columns by which they lean in each row.
        bow_px: The columns by which their ends lie to the right of a straight bar's.
        columns: Where the profile is sampled, along the middle row.
        profile: Their light there.
        ends: The columns of the first bar's left edge and the last one's right edge.
    """

    row: float
    height_px: float
    slant: float
    bow_px: float
    columns: np.ndarray
    profile: np.ndarray
    ends: tuple[float, float]

    @classmethod
    def find(cls, frame: np.ndarray) -> Self:
        left, right = _extent(frame.mean(axis=0), 0.3)
        columns = np.arange(max(int(left) - _MARGIN_PX, 0), int(right) + _MARGIN_PX)
        columns = columns[columns < frame.shape[1]]
        top, bottom = _extent(frame[:, columns].mean(axis=1), 0.5)
        row, height_px = (top + bottom) / 2, bottom - top
        rows = np.arange(len(frame))
        rows = rows[np.abs(rows - row) <= max(_INNER_HEIGHT * height_px / 2, 2)]
        window = frame[np.ix_(rows, columns)].astype(float)
        slant, curve = _slant_and_curve(window, rows - row, columns)

        positions = (columns - np.polyval((curve, slant, 0), rows - row)[:, None]).ravel()
        bins = np.rint((positions - positions.min()) * _BINS_PER_PX).astype(int)
        counts = np.bincount(bins)
        full = counts >= np.percentile(counts[counts > 0], 75) / 4
        at, profile = (
            np.bincount(bins, x)[full] / counts[full] for x in (positions, window.ravel())
        )
        ends = np.interp(_extent(profile, 0.4), np.arange(len(at)), at)
        return cls(row, height_px, slant, curve * height_px**2 / 4, at, profile, (ends[0], ends[1]))

    def read(self, count: int) -> Bars:
        """Reads the transmission of each of `count` bits, of which the first and last are open."""
        return self._fit(np.eye(count))

    def locate(self, bits: np.ndarray) -> Bars:
        """Finds an aperture whose bits are known."""
        return self._fit(bits[:, None])

    def _fit(self, mixtures: np.ndarray) -> Bars:
        count = len(mixtures)
        scaled = self.profile / np.abs(self.profile).max()

        def solve(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            column, bit_px, blur_px = shape
            edges = column + (np.arange(count + 1) - count / 2) * bit_px
            steps = ndtr((self.columns[:, None] - edges) / blur_px)
            terms = np.column_stack([-np.diff(steps, axis=1) @ mixtures, np.ones(len(steps))])
            weights = np.linalg.lstsq(terms, scaled, rcond=None)[0]
            return mixtures @ weights[:-1], terms @ weights

        bit_px = max((self.ends[1] - self.ends[0]) / count, 0.2)
        start = (np.mean(self.ends), bit_px, max(bit_px / 4, 0.3))
        shape = least_squares(
            lambda x: solve(x)[1] - scaled, start, bounds=((-np.inf, 0.1, 0.2), np.inf), max_nfev=40
        ).x
        bits, model = solve(shape)
        residual = float(np.std(model - scaled))
        bits = bits / bits[bits >= bits.max() / 2].mean() if bits.max() > 0 else bits
        return Bars(
            shape[0], shape[1], shape[2], bits, residual, model * np.abs(self.profile).max()
        )


def _extent(profile: np.ndarray, share: float) -> tuple[float, float]:
    """Where a profile first rises through a share of its height, and last falls through it."""
    padded = np.pad(profile, 1, constant_values=profile.min())
    floor = np.percentile(profile, 2)
    above = padded - (floor + share * (np.percentile(profile, 98) - floor))
    lit = np.flatnonzero(above > 0)
    if not len(lit):
        return 0.0, len(profile) - 1.0
    first, last = lit[[0, -1]]
    return (
        first - 1 - above[first] / (above[first] - above[first - 1]),
        last - 1 + above[last] / (above[last] - above[last + 1]),
    )


def _slant_and_curve(
    window: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[float, float]:
    """A bar lies at ``slant * row + curve * row**2``.

    It is found roughly from each row's centroid, and then finely from how the bars' edges move.
    """
    window = window / np.maximum(window.sum(axis=1, keepdims=True), 1e-9)
    powers = np.column_stack([rows, rows**2])
    shape = np.array([np.clip(np.polyfit(rows, window @ columns, 1)[0], -0.2, 0.2), 0])
    most = np.array([0.2, 0.2 / np.abs(rows).max()])
    for _ in range(5):
        moved = zip(powers @ shape, window, strict=True)
        upright = np.array([np.interp(columns + by, columns, x) for by, x in moved])
        edges = np.gradient(upright.mean(axis=0))
        shifts = upright @ edges / max(edges @ edges, 1e-30)
        shape -= np.linalg.lstsq(powers - powers.mean(axis=0), shifts - shifts.mean())[0]
        shape = np.clip(shape, -most, most)
    return float(shape[0]), float(shape[1])
