"""Diffraction by the pattern: a code shades each wavelength's pupil, and so changes its PSF."""

import numpy as np

from krism.diffraction import rainbow_samples_nm, separable_psfs, shaded_pupils
from krism.errors import InputError
from krism.estimators.gaussian.blur import PsfModes
from krism.instrument.design import Design
from krism.optics import Optics

# The share of the changes' power that their modes may leave out.
NEGLECTED = 1e-5
MOST_MODES = 48


def shaded_modes(
    modes: PsfModes, codes: np.ndarray, optics: Optics, design: Design
) -> tuple[PsfModes, np.ndarray]:
    """More modes, for what the codes change; and their weights (codes, B, L) in each PSF.

    Only the change is taken from the design, so a calibrated PSF keeps its measured faults.
    """
    bands_nm, pixel_um = optics.wavelengths_nm, design.camera.pixel_um
    samples_nm = rainbow_samples_nm(design.optics, pixel_um, bands_nm)
    if len(samples_nm) != optics.samples:
        raise InputError("pattern_diffraction must be the design that made these optics")
    down, clear = separable_psfs(design.optics, pixel_um, bands_nm)
    changes = []
    for code in codes:
        pupils = shaded_pupils(design.optics, code / code.max(), samples_nm, bands_nm)
        changes.append(separable_psfs(design.optics, pixel_um, bands_nm, bits=pupils)[1] - clear)
    across = _fitted(np.stack(changes), modes.kernels.shape[2])

    passed = codes @ optics.spectral_blur
    weighted = across * (passed / passed.sum(axis=1, keepdims=True))[..., None]
    weighted = weighted.reshape(-1, across.shape[2])
    powers, axes = np.linalg.eigh(weighted.T @ weighted)
    axes = axes[:, np.cumsum(powers) > NEGLECTED * powers.sum()][:, -MOST_MODES:]
    kernels = _fitted(down.mean(axis=0), modes.kernels.shape[1])[:, None] * axes.T[:, None]
    weights = np.pad(modes.weights, ((0, 0), (0, len(kernels))))
    extended = PsfModes(np.concatenate([modes.kernels, kernels]), weights, modes.gains)
    return extended, weights + np.pad(across @ axes, ((0, 0), (0, 0), (len(modes.kernels), 0)))


def _fitted(spreads: np.ndarray, width: int) -> np.ndarray:
    """Cut or padded about the centre of the last axis. Both widths are odd."""
    excess = (spreads.shape[-1] - width) // 2
    if excess >= 0:
        return spreads[..., excess : excess + width]
    return np.pad(spreads, [*[(0, 0)] * (spreads.ndim - 1), (-excess, -excess)])
