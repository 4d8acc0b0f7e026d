"""The pupil of optics that were given without one, from the instrument's design."""

from dataclasses import replace

import numpy as np

from krism.diffraction import design_pupil, spectral_blur
from krism.errors import InputError
from krism.instrument.design import Design, OpticsDesign
from krism.model.optics import Optics

LEAST_LIKENESS = 0.95


def with_pupil(optics: Optics, design: object) -> Optics:
    """The optics with the pupil of a design, unless they have their own."""
    if not isinstance(design, Design):
        raise InputError("pattern_diffraction must be the instrument's Design, False or None")
    aperture, samples_nm = _registered(design.optics, optics)
    if optics.pupil is not None:
        return optics
    return replace(optics, pupil=design_pupil(aperture, design.camera.pixel_um, samples_nm))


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
