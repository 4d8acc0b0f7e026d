"""Diffraction by the pattern: a code shades each wavelength's pupil, and so changes its PSF."""

import numpy as np

from krism.diffraction import separable_psfs, shaded_pupils, spectral_blur
from krism.errors import InputError
from krism.estimators.gaussian.blur import PsfModes
from krism.instrument.design import Design, OpticsDesign
from krism.optics import Optics

# The share of the changes' power that their modes may leave out.
NEGLECTED = 1e-5
MOST_MODES = 48
LEAST_LIKENESS = 0.95


def shaded_modes(
    modes: PsfModes, codes: np.ndarray, optics: Optics, design: Design
) -> tuple[PsfModes, np.ndarray]:
    """More modes, for what the codes change; and their weights (codes, B, L) in each PSF.

    Only the change is taken from the design, so a calibrated PSF keeps its measured faults.
    """
    if not isinstance(design, Design):
        raise InputError("pattern_diffraction must be the instrument's Design, or None")
    bands_nm, pixel_um = optics.wavelengths_nm, design.camera.pixel_um
    aperture, samples_nm = _registered(design.optics, optics)
    down, clear = separable_psfs(aperture, pixel_um, bands_nm)
    changes = []
    for code in codes:
        pupils = shaded_pupils(aperture, code / code.max(), samples_nm, bands_nm)
        changes.append(separable_psfs(aperture, pixel_um, bands_nm, bits=pupils)[1] - clear)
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


def _registered(design: OpticsDesign, optics: Optics) -> tuple[OpticsDesign, np.ndarray]:
    """The aperture the way round that the spectral blur shows it, and the samples' wavelengths."""
    inner = slice(optics.bands // 8, optics.bands - optics.bands // 8)
    blur, bands_nm = optics.spectral_blur[:, inner], optics.wavelengths_nm[inner]
    samples = np.arange(optics.samples)
    bit_nm = design.bit_width_um / design.dispersion_um_per_nm
    candidates = []
    if len(bands_nm) > 1 and np.all(blur.sum(axis=0) > 0):
        blur = blur / blur.sum(axis=0)
        line = np.polyfit(samples @ blur, bands_nm, 1)
        for code in (design.aperture_code, design.aperture_code[::-1]):
            aperture = design.model_copy(update={"aperture_code": code})
            middle = np.flatnonzero(aperture.code_bits).mean() - (len(code) - 1) / 2
            samples_nm = np.polyval(line, samples) + middle * bit_nm
            ideal = spectral_blur(aperture.code_bits, bit_nm, bands_nm, samples_nm)
            likeness = np.vdot(ideal, blur) / np.linalg.norm(ideal) / np.linalg.norm(blur)
            if likeness > LEAST_LIKENESS:
                candidates.append((likeness, aperture, samples_nm))
    if not candidates:
        raise InputError("pattern_diffraction must be the design that made these optics")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _fitted(spreads: np.ndarray, width: int) -> np.ndarray:
    """Cut or padded about the centre of the last axis. Both widths are odd."""
    excess = (spreads.shape[-1] - width) // 2
    if excess >= 0:
        return spreads[..., excess : excess + width]
    return np.pad(spreads, [*[(0, 0)] * (spreads.ndim - 1), (-excess, -excess)])
