"""How a panel's transmission depends on wavelength, as a table and as a few separable terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from krism.errors import InputError

MOST_TERMS = 4
# The RMS error that the terms may leave, as a share of white. A panel's level is ten times this.
_TOLERANCE = 4e-4
_AMPLITUDES = 1024


@dataclass(frozen=True, eq=False)
class PanelColour:
    """What each value of a pattern passes in each band, relative to what a value of 1 passes.

    A panel without colour passes the value itself in every band. A real one passes
    ``value + terms(value) @ colours``, with no more than four terms.

    Attributes:
        values: (P,) ascending values of a pattern, from 0 to 1. Tables are linear between them.
        transmission: (P, B) the intensity that each value passes in each band.
        phase_rad: (P, B) the phase that it adds, or None. A phase that rises towards the red end
            of the rainbow moves the image towards higher columns.
    """

    values: np.ndarray
    transmission: np.ndarray
    phase_rad: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("values", "transmission", "phase_rad"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
                if not np.isfinite(getattr(self, name)).all():
                    raise InputError(f"the panel's {name} holds NaN or infinity")
        if self.values.ndim != 1 or len(self.values) < 2 or np.any(np.diff(self.values) <= 0):
            raise InputError("the panel's values must be two or more, and ascend")
        if self.transmission.ndim != 2 or len(self.transmission) != len(self.values):
            raise InputError(f"the panel's transmission must be ({len(self.values)}, bands)")
        if self.phase_rad is not None and self.phase_rad.shape != self.transmission.shape:
            raise InputError(f"the panel's phase_rad must be {self.transmission.shape}")

    @cached_property
    def colours(self) -> np.ndarray:
        """(K, B) the colour of each term. The rows are orthogonal, with an RMS of 1."""
        excess = self.transmission - self.values[:, None]
        _, lengths, axes = np.linalg.svd(excess, full_matrices=False)
        left_out = np.sqrt(np.cumsum(lengths[::-1] ** 2)[::-1] / excess.size)
        axes = axes[: min(np.count_nonzero(left_out > _TOLERANCE), MOST_TERMS)]
        return axes * np.where(axes[:, :1] < 0, -1, 1) * np.sqrt(excess.shape[1])

    def amounts(self, values: np.ndarray, transmission: np.ndarray) -> np.ndarray:
        """(n, K) each term's amount, for values (n,) that pass a transmission (n, B)."""
        return (transmission - values[:, None]) @ self.colours.T / transmission.shape[1]

    def terms(self, pattern: np.ndarray) -> np.ndarray:
        """(K, *pattern.shape) each term's amount, at each value of a pattern."""
        amounts = self.amounts(self.values, self.transmission).T
        terms = np.empty((len(amounts), *np.shape(pattern)))
        for term, amount in zip(terms, amounts, strict=True):
            term[...] = np.interp(pattern, self.values, amount)
        return terms

    def passed(self, values: np.ndarray) -> np.ndarray:
        """The intensity (B, n) that values (n,) or (B, n) pass in each band."""
        return self._looked_up(self.transmission, values)

    def amplitude(self, values: np.ndarray, bands: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The complex amplitude (B, n) that values (n,) or (B, n) pass, in all or some bands."""
        roots = np.sqrt(np.clip(values, 0, 1), dtype=np.float32)
        entries = (roots * (_AMPLITUDES - 1) + 0.5).astype(np.intp)
        starts = _AMPLITUDES * np.arange(len(self._amplitudes))[bands, None]
        return self._amplitudes.take(entries + starts)

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        """(B, n) at even steps of a value's root, in which amplitude and phase are near linear."""
        values = np.linspace(0, 1, _AMPLITUDES) ** 2
        magnitude = np.sqrt(np.maximum(self.passed(values), 0), dtype=np.float32)
        if self.phase_rad is None:
            return magnitude
        phase_rad = self._looked_up(self.phase_rad, values).astype(np.float32)
        return magnitude * (np.cos(phase_rad) + 1j * np.sin(phase_rad))

    def _looked_up(self, table: np.ndarray, values: np.ndarray) -> np.ndarray:
        places = np.interp(values, self.values, np.arange(len(self.values)))
        below = np.minimum(places.astype(np.intp), len(table) - 2)
        bands = np.arange(table.shape[1])[:, None]
        low = table[below, bands]
        return low + (places - below) * (table[below + 1, bands] - low)
