"""The liquid-crystal panel: from grey levels to retardance, and what that does to each colour."""

import zlib
from functools import cached_property

import numpy as np
from scipy import sparse

from krism.instrument.design import Design
from sim_iocs.hidden import HiddenErrors

REFERENCE_NM = 550.0
RETARDANCE_STEPS = 4096
# The RMS errors that the few terms may leave in the transmission, and in the amplitude.
TRANSMISSION_TOLERANCE = 5e-5
AMPLITUDE_TOLERANCE = 2e-3
# The room's temperature swings once in this many frames.
DRIFT_PERIOD_FRAMES = 1000
# A strip of the panel this tall stays in the processor's cache.
_STRIP_ROWS = 32
_LIQUID_CRYSTAL = ("colour", "phase", "unevenness", "ripple", "crosstalk", "drift")


class Pattern:
    """Levels on the panel. Two are the same only if they are one object, which is quick to tell."""

    def __init__(self, levels: np.ndarray) -> None:
        self.levels = levels

    @cached_property
    def checksum(self) -> int:
        """A number that follows from the levels alone."""
        return zlib.crc32(self.levels.tobytes())


class Panel:
    """A pixel of retardance δ passes the amplitude sin(δ/2) exp(iδ/2), and a leak.

    Each pixel is in one of a few thousand states of retardance. A state's transmission at any
    wavelength is its row of `terms` times that wavelength's column of `transmission()`, so a sum
    over pixels is taken once for each term, and not once for each wavelength.

    Attributes:
        terms: (states, terms). An ideal panel has one term, and a state for each level.
        intensity_terms: How many of the leading terms the transmission needs.
        thickness: Each pixel's retardance over that of the middle one, or 1 if all are alike.
    """

    def __init__(self, design: Design, errors: HiddenErrors) -> None:
        self._design, self._effects = design, errors.effects
        self._black = 1 / design.panel.contrast
        self._half_waves = errors.half_waves(design)
        self._ideal = not any(f"panel_{name}" in self._effects for name in _LIQUID_CRYSTAL)
        self.thickness = self._draw_thickness()
        if self._ideal:
            self.terms = errors.transmission(design).astype(np.float32)[:, None]
            self.intensity_terms = 1
            return
        most = self._half_waves.max() * np.max(self.thickness)
        self._step = most / (RETARDANCE_STEPS - 1)
        self._find_terms(most)

    def dispersion(self, wavelengths_nm: np.ndarray) -> np.ndarray:
        """The retardance at each wavelength over that at 550 nm, by Cauchy's law for Δn."""
        if "panel_colour" not in self._effects:
            return np.ones(len(wavelengths_nm))
        cauchy_nm2 = self._effects.size("panel_colour") * self._design.panel.cauchy_b_nm2
        birefringence = (1 + cauchy_nm2 / wavelengths_nm**2) / (1 + cauchy_nm2 / REFERENCE_NM**2)
        return birefringence * REFERENCE_NM / wavelengths_nm

    def retardance_rad(self, wavelengths_nm: np.ndarray) -> np.ndarray:
        """(256, wavelengths) δ at each level, in the middle of the panel."""
        return np.pi * np.outer(self._half_waves, self.dispersion(wavelengths_nm))

    def states(self, levels: np.ndarray) -> np.ndarray:
        """(pixels,) each pixel's row of `terms`."""
        if self._ideal:
            return levels.ravel()
        table = (self._half_waves / self._step).astype(np.float32)
        share = np.float32(min(self._effects.size("panel_crosstalk"), 0.5))
        thickness = np.broadcast_to(self.thickness, levels.shape)
        states = np.empty(levels.shape, dtype=np.int32)
        for top in range(0, len(levels), _STRIP_ROWS):
            strip, above = slice(top, top + _STRIP_ROWS), min(top, 1)
            steps = table.take(levels[top - above : strip.stop + 1], mode="clip")
            for lines in (steps, steps.T) if share else ():
                flow = share * (lines[1:] - lines[:-1])
                lines[:-1] += flow
                lines[1:] -= flow
            states[strip] = steps[above : above + _STRIP_ROWS] * thickness[strip] + np.float32(0.5)
        return states.ravel()

    def transmission(self, wavelengths_nm: np.ndarray, wander: float = 0.0) -> np.ndarray:
        """(intensity_terms, wavelengths), while the retardance is off by the share `wander`."""
        if self._ideal:
            return np.ones((1, len(wavelengths_nm)))
        scales = self.dispersion(wavelengths_nm) * (1 + wander)
        varying = [np.interp(scales, self._scales, term) for term in self._intensity]
        return np.vstack([np.full(len(scales), self._black), *varying])

    def amplitude(self, wavelengths_nm: np.ndarray) -> np.ndarray | None:
        """(terms, wavelengths) for the complex amplitude, or None if the panel shifts no phase."""
        if "panel_phase" not in self._effects:
            return None
        scales = self.dispersion(wavelengths_nm)
        varying = [np.interp(scales, self._scales, term) for term in self._amplitude]
        # The leak has no phase of its own, and decides that of a black pixel.
        amplitude = np.vstack([np.full(len(scales), 5 * AMPLITUDE_TOLERANCE), *varying])
        return amplitude if self._effects.signed("panel_phase") > 0 else amplitude.conj()

    def wander(self, frame: int, exposure_s: float, rng: np.random.Generator) -> float:
        """The retardance's relative error over one exposure, from ripple and temperature.

        The camera is not locked to the panel, so the ripple's phase is random. The temperature
        follows the count of frames and not the clock, so that a run is repeatable.
        """
        ripple = np.sinc(self._design.panel.refresh_hz * exposure_s) * np.sin(
            rng.uniform(0, 2 * np.pi)
        )
        warmth = np.sin(2 * np.pi * frame / DRIFT_PERIOD_FRAMES)
        effects = self._effects
        return float(effects.size("panel_ripple") * ripple + effects.signed("panel_drift") * warmth)

    def _draw_thickness(self) -> np.ndarray:
        """The cell's gap over that at its centre: a wedge, a bulge and a saddle."""
        if not (size := self._effects.size("panel_unevenness")):
            return np.ones((1, 1), dtype=np.float32)
        rows, columns = self._design.panel.shape
        y, x = np.linspace(-1, 1, rows)[:, None], np.linspace(-1, 1, columns)
        a, b, c, d, e = self._effects.stream("panel_unevenness").uniform(-1, 1, 5)
        shape = a * x + b * y + c * x**2 + d * y**2 + e * x * y
        return (1 + size * shape / np.abs(shape).max()).astype(np.float32)

    def _find_terms(self, most_half_waves: float) -> None:
        optics = self._design.optics
        margin_nm = (optics.max_nm - optics.min_nm) / (optics.bands - 1)
        blue, red = self.dispersion(
            np.array([max(optics.min_nm - margin_nm, 1), optics.max_nm + margin_nm])
        )
        slack = 1e-3 + self._effects.size("panel_ripple") + self._effects.size("panel_drift")
        self._scales = np.linspace(red * (1 - slack), blue * (1 + slack), 256)
        half_waves = np.linspace(0, most_half_waves, RETARDANCE_STEPS)
        delta = np.pi * np.outer(half_waves, self._scales)
        intensity, in_phase = np.sin(delta / 2) ** 2, np.sin(delta) / 2
        basis = _leading(intensity, TRANSMISSION_TOLERANCE)
        self._intensity = (1 - self._black) * basis.T @ intensity
        self.intensity_terms = 1 + basis.shape[1]
        if "panel_phase" in self._effects:
            rest = _leading(in_phase - basis @ (basis.T @ in_phase), AMPLITUDE_TOLERANCE)
            basis = np.hstack([basis, rest])
            self._amplitude = basis.T @ in_phase + 1j * (basis.T @ intensity)
        self.terms = np.column_stack([np.ones(len(basis)), basis]).astype(np.float32)


class PixelSums:
    """Weighted sums over the panel's pixels, of a quantity that depends on each pixel's state."""

    def __init__(self, weights: sparse.csr_array | sparse.csc_array) -> None:
        self._weights = weights

    @cached_property
    def _by_sum(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        weights = self._weights.tocsr()
        return weights, weights.indices.astype(np.intp), weights.sum(axis=1)

    def __call__(self, states: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(terms, sums), from the pixels' `states` and a table (states, terms)."""
        if terms.shape[1] == 1:
            return (self._weights @ terms[:, 0][states])[None]
        # Each weight is pointed at its pixel's state, so that no term needs a look-up of its own.
        weights, pixels, totals = self._by_sum
        columns = states.take(pixels, mode="clip").astype(weights.indptr.dtype, copy=False)
        shape = (weights.shape[0], len(terms))
        by_state = sparse.csr_array((weights.data, columns, weights.indptr), shape=shape)
        return np.stack([by_state @ t if np.ptp(t) else t[0] * totals for t in terms.T])


def _leading(table: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal columns that span a table's columns, to within an RMS error."""
    vectors, values, _ = np.linalg.svd(table[:, ::5], full_matrices=False)
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / table[:, ::5].size)
    return vectors[:, left > tolerance]
