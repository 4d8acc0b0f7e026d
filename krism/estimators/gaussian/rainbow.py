"""Refit the aperture code's width and the rainbow's place from the run's strongest spectrum.

A spectrum has more samples than the scene has bands, so most of it could not come from any scene
if the code were of another width, or the rainbow elsewhere.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from krism.estimators.gaussian.whitening import Whitened
from krism.model.optics import Optics

STEPS = 7
# A change is believed if it cuts the misfit to this share, and by this much in units of noise.
EXPLAINED_SHARE, LEAST_EVIDENCE = 0.6, 40.0
# A misfit of this much for each sample is noise. More is stray light or a wrong model, which a
# shift can partly mimic. Then a change of width alone, and any other, must leave these shares.
NOISE_MISFIT, LEFT_BY_WIDTH, LEFT_BY_SHIFT = 2.0, 0.25, 0.08
# The sizes that are expected of a change, which keep the fit from wandering where it is free to.
USUAL_WIDENING, USUAL_SHIFT_SAMPLES = 0.02, 2.0
# Neighbouring bands may differ by about this share of the spectrum's RMS.
ROUGHNESS = 0.2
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


def refit_rainbow(measured: Whitened, optics: Optics) -> tuple[Optics, RainbowChange]:
    """The optics that the spectra call for. They are the same ones unless the evidence is plain."""
    blur, light = optics.spectral_blur, np.abs(optics.spectral_blur).sum(axis=0)
    if optics.samples < optics.bands + 8 or optics.bands < 4:
        return optics, RainbowChange()
    centres = np.arange(optics.samples) @ np.abs(blur) / np.maximum(light, 1e-300)
    strongest = np.argmax(np.sum(measured.values**2, axis=(1, 2)))
    weights = measured.known[0] / np.sqrt(np.maximum(measured.variances[strongest, 0], 1e-2))
    data = measured.values[strongest, 0] * weights
    # Without noise, the error of interpolating the blur would pass for evidence.
    weights, data = (a / max(1, 1e-4 * np.abs(data).max()) for a in (weights, data))

    change, misfits = np.zeros(2), []
    for _ in range(STEPS):
        misfit, fall, step = _gauss_newton(blur * weights[:, None], data, centres, change, weights)
        misfits.append(misfit)
        if fall < (max(LEAST_EVIDENCE, 0.1 * misfit) if len(misfits) == 1 else 1 + 0.01 * misfit):
            break
        change = change + step
        blur = _warped(optics.spectral_blur, centres, *change)
    if misfits[-1] > min(EXPLAINED_SHARE * misfits[0], misfits[0] - LEAST_EVIDENCE):
        return optics, RainbowChange()

    lit = light > 0.01 * light.max()
    sample_nm = np.polyfit(centres[lit], optics.wavelengths_nm[lit], 1)[0]
    scale, shift_nm, pupil = 1 + change[0], change[1] * sample_nm, optics.pupil
    share = LEFT_BY_WIDTH if abs(shift_nm) < LARGE_SHIFT_NM / 2 else LEFT_BY_SHIFT
    if misfits[-1] > max(NOISE_MISFIT * optics.samples, share * misfits[0]):
        return optics, RainbowChange()
    if pupil is not None:
        pupil = replace(
            pupil,
            bit_width_um=pupil.bit_width_um * scale,
            bit_nm=pupil.bit_nm * scale,
            samples_nm=pupil.samples_nm - shift_nm,
        )
    # A wider aperture has the PSF that the old one had at a shorter wavelength.
    refitted = replace(optics, spectral_blur=blur, psf_nm=optics.psf_nm * scale, pupil=pupil)
    return refitted, RainbowChange(float(change[0]), float(shift_nm))


def _gauss_newton(
    blur: np.ndarray, data: np.ndarray, centres: np.ndarray, change: np.ndarray, weights: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The misfit now, the fall in it that a step promises, and that step of widening and shift."""
    steps = np.diff(np.eye(blur.shape[1]), axis=0)
    level = np.linalg.norm(data) / (np.linalg.norm(blur.sum(axis=1)) or 1.0)
    penalty = (steps.T @ steps + 1e-4 * np.eye(blur.shape[1])) / (ROUGHNESS * level + 1e-100) ** 2
    normal = linalg.cho_factor(blur.T @ blur + penalty)
    spectrum = linalg.cho_solve(normal, blur.T @ data)
    parts = blur * spectrum / np.where(weights > 0, weights, 1)[:, None]
    rainbow = parts.sum(axis=1)
    moment = np.arange(len(blur)) * rainbow - parts @ (centres + change[1])
    slopes = -np.gradient(np.stack([moment, rainbow], axis=1), axis=0) * weights[:, None]
    both = np.column_stack([slopes, data])
    # Inner products of what no scene could give.
    left = both.T @ (both - blur @ linalg.cho_solve(normal, blur.T @ both))
    prior = np.diag(np.array([USUAL_WIDENING, USUAL_SHIFT_SAMPLES]) ** -2.0)
    step = np.linalg.solve(left[:2, :2] + prior, left[:2, 2] - prior @ change)
    return float(left[2, 2]), float(step @ left[:2, 2]), step


def _warped(blur: np.ndarray, centres: np.ndarray, widening: float, shift: float) -> np.ndarray:
    """Each band's image of the code, stretched about its centre and moved. Its light is kept."""
    edges = np.arange(len(blur) + 1)[:, None] - 0.5
    origins = centres + (edges - centres - shift) / (1 + widening) + 0.5
    totals = np.vstack([np.zeros(blur.shape[1]), np.cumsum(blur, axis=0)])
    moved = [
        ndimage.map_coordinates(total, [places], order=3, mode="nearest")
        for total, places in zip(totals.T, origins.T, strict=True)
    ]
    return np.diff(moved, axis=1).T
