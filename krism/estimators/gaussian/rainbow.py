"""Refit the aperture code's width and the rainbow's place from the run's strongest spectrum.

A spectrum has more samples than the scene has bands, so most of it could not come from any scene
if the code were of another width, or the rainbow elsewhere. A shift shows only where light reaches
an end of the waveband. Elsewhere its prior holds it at zero.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from krism.estimators.gaussian.whitening import Whitened
from krism.model.optics import Optics

STEPS = 6
# What is left of a misfit is mostly smooth error of the model, worth so many independent samples.
INDEPENDENT_SAMPLES = 20
# The sizes that are expected of a change, and twice the log odds against each having happened.
USUAL_WIDENING, USUAL_SHIFT_NM, ODDS = 0.02, 3.0, 10.0
# Neighbouring bands may differ by about this share of the spectrum's RMS.
ROUGHNESS = 0.2
# No filter ends just as the model does, and that alone can pass for a shift of up to this.
FILTER_END_NM = 0.8
LARGE_WIDENING, LARGE_SHIFT_NM = 0.007, 1.0


@dataclass(frozen=True)
class RainbowChange:
    """How the instrument differs from its calibration.

    Attributes:
        widening: The share by which the code is wider.
        shift_nm: How far the rainbow has moved towards the red end.
    """

    widening: float = 0.0
    shift_nm: float = 0.0

    @property
    def provenance(self) -> dict[str, float]:
        """The figures that a cube keeps."""
        return {
            "code_widening": round(self.widening, 4),
            "rainbow_shift_nm": round(self.shift_nm, 2),
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """Advice to calibrate, if the change is large."""
        moved = []
        if abs(self.widening) > LARGE_WIDENING:
            moved.append(f"the aperture code's width differs by {self.widening:+.1%}")
        if abs(self.shift_nm) > LARGE_SHIFT_NM:
            moved.append(f"the rainbow has moved by {self.shift_nm:+.1f} nm")
        return tuple(f"{text}: this cube allows for it, but calibrate again" for text in moved)


class _Trial(NamedTuple):
    """A widening and a shift in samples, the blur that they give, and how well that fits.

    moments: (3, 3) inner products of what no scene could give, in the two slopes and the data.
    """

    change: np.ndarray
    blur: np.ndarray
    moments: np.ndarray


def refit_rainbow(measured: Whitened, optics: Optics) -> tuple[Optics, RainbowChange]:
    """The likeliest optics of four: unchanged, with another width, with a shift, or with both."""
    blur, light = optics.spectral_blur, np.abs(optics.spectral_blur).sum(axis=0)
    if optics.samples < optics.bands + 8 or optics.bands < 4:
        return optics, RainbowChange()
    centres = np.arange(optics.samples) @ np.abs(blur) / np.maximum(light, 1e-300)
    lit = light > 0.01 * light.max()
    sample_nm = np.polyfit(centres[lit], optics.wavelengths_nm[lit], 1)[0]
    usual = np.array([USUAL_WIDENING, USUAL_SHIFT_NM / abs(sample_nm)])
    strongest = np.argmax(np.sum(measured.values**2, axis=(1, 2)))
    weights = measured.known[0] / np.sqrt(np.maximum(measured.variances[strongest, 0], 1e-2))
    data = measured.values[strongest, 0] * weights
    # Without noise, the error of interpolating the blur would pass for evidence.
    weights, data = (a / max(1, 1e-4 * np.abs(data).max()) for a in (weights, data))

    def tried(change: np.ndarray) -> _Trial:
        warped = _warped(blur, centres, *change) if change.any() else blur
        return _Trial(change, warped, _moments(warped, centres + change[1], weights, data))

    def cost(trial: _Trial) -> float:
        misfit = max(trial.moments[2, 2], 0) + optics.samples - optics.bands
        prior = np.sum((trial.change / usual) ** 2) + ODDS * np.count_nonzero(trial.change)
        return float(INDEPENDENT_SAMPLES * np.log(misfit) + prior)

    trials = [tried(np.zeros(2))]
    for free in ([0], [1], [0, 1]):
        trial = trials[0]
        for _ in range(STEPS):
            moments, step = trial.moments, np.zeros(2)
            prior = (max(moments[2, 2], 0) + 1) / INDEPENDENT_SAMPLES / usual[free] ** 2
            normal = moments[np.ix_(free, free)] + np.diag(prior)
            step[free] = np.linalg.solve(normal, moments[free, 2] - prior * trial.change[free])
            if step @ moments[:2, 2] < (0.1 if trial is trials[0] else 0.01) * moments[2, 2] + 1:
                break
            trial = tried(trial.change + step)
        if not 0 < abs(trial.change[1] * sample_nm) < FILTER_END_NM:
            trials.append(trial)
    best = min(trials, key=cost)
    if not best.change.any():
        return optics, RainbowChange()

    scale, shift_nm, pupil = 1 + best.change[0], best.change[1] * sample_nm, optics.pupil
    if pupil is not None:
        pupil = replace(
            pupil,
            bit_width_um=pupil.bit_width_um * scale,
            bit_nm=pupil.bit_nm * scale,
            samples_nm=pupil.samples_nm - shift_nm,
        )
    # A wider aperture has the PSF that the old one had at a shorter wavelength.
    refitted = replace(optics, spectral_blur=best.blur, psf_nm=optics.psf_nm * scale, pupil=pupil)
    return refitted, RainbowChange(float(best.change[0]), float(shift_nm))


def _moments(
    blur: np.ndarray, centres: np.ndarray, weights: np.ndarray, data: np.ndarray
) -> np.ndarray:
    weighted, steps = blur * weights[:, None], np.diff(np.eye(blur.shape[1]), axis=0)
    level = np.linalg.norm(data) / (np.linalg.norm(weighted.sum(axis=1)) or 1.0)
    penalty = (steps.T @ steps + 1e-4 * np.eye(blur.shape[1])) / (ROUGHNESS * level + 1e-100) ** 2
    normal = linalg.cho_factor(weighted.T @ weighted + penalty)
    parts = blur * linalg.cho_solve(normal, weighted.T @ data)
    rainbow = parts.sum(axis=1)
    moment = np.arange(len(blur)) * rainbow - parts @ centres
    slopes = -np.gradient(np.stack([moment, rainbow], axis=1), axis=0) * weights[:, None]
    both = np.column_stack([slopes, data])
    return both.T @ (both - weighted @ linalg.cho_solve(normal, weighted.T @ both))


def _warped(blur: np.ndarray, centres: np.ndarray, widening: float, shift: float) -> np.ndarray:
    """Each band's image of the code, stretched about its centre and moved. Its light is kept."""
    edges = np.arange(len(blur) + 1)[:, None] - 0.5
    origins = centres + (edges - centres - shift) / (1 + widening) + 0.5
    totals = np.vstack([np.zeros(blur.shape[1]), np.cumsum(blur, axis=0)])
    bands = np.broadcast_to(np.arange(blur.shape[1]), origins.shape)
    return np.diff(ndimage.map_coordinates(totals, [origins, bands], mode="nearest"), axis=0)
