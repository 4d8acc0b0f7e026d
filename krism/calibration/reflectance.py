"""The white reference: a white standard in the scene's light, by which results are divided."""

import dataclasses
from typing import Any

import numpy as np

from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import Recording
from krism.calibration.response import shading_findings
from krism.calibration.standard import Broadband, measure_standard, smooth_shading
from krism.cube import LowRankCube
from krism.deconvolution import deconvolve_spectrum
from krism.errors import InputError
from krism.instrument.calibration import Calibration, WhiteReference
from krism.instrument.geometry import enlarge
from krism.instrument.shots import Shots

# Of the light's mean. Dividing by less would give little but noise.
_DARKEST_BAND = 0.02


def measure(recording: Recording) -> Shots[None]:
    return measure_standard(recording, "reference")


def fit(recording: Recording) -> Fit:
    known, white = recording.calibration, Broadband.of(recording)
    image = white.image / enlarge(known.flat, known.shape)
    shading, unevenness = smooth_shading(image / image.mean())
    optics = known.optics()
    blur = optics.spectral_blur * optics.mask_colours[0]
    spectrum = deconvolve_spectrum(white.spectrum, blur, "nonnegative", variance=white.variance)
    # The image says how bright the standard is, and the spectrum only what colour.
    spectrum *= image.mean() / np.sum(optics.spectral_blur @ spectrum)
    findings = [
        *shading_findings(shading, unevenness),
        Finding(
            "bands with light",
            100 * float(_lit_bands(spectrum).mean()),
            "%",
            least=30,
            advice="take any filter out of the beam, and light the standard as the scene is lit",
        ),
    ]
    curves = {"spectrum": (known.design.optics.wavelengths_nm, spectrum), "shading": shading}
    found = dataclasses.replace(known, white=WhiteReference(spectrum, shading))
    return Fit(found, findings, curves)


def require_white(calibration: Calibration) -> WhiteReference:
    if calibration.white is None:
        raise InputError(
            "reflectance needs a white reference, and the calibration has none: "
            "run `krism calibrate --white` before acquiring"
        )
    return calibration.white


def to_reflectance(cube: LowRankCube, calibration: Calibration) -> LowRankCube:
    """The radiance over that of the calibration's white reference, at the same rank.

    Bands in which the reference has almost no light are set to zero, with a warning on the cube.
    """
    white = require_white(calibration)
    if cube.units == "reflectance":
        raise InputError("the cube is reflectance already")
    if cube.shape != (*calibration.shape, len(white.spectrum)):
        raise InputError(f"a cube of shape {cube.shape} was not made with this calibration")
    lit, warnings = _lit_bands(white.spectrum), cube.warnings
    if not lit.all():
        warnings += (
            f"the white reference has almost no light in {np.count_nonzero(~lit)} bands, from "
            f"{cube.wavelengths_nm[~lit][0]:.0f} nm: their reflectance is given as zero",
        )
    shading, lamp = enlarge(white.shading, calibration.shape), np.where(lit, white.spectrum, np.inf)
    errors: dict[str, Any] = {}
    if cube.error_images is not None and cube.error_spectra is not None:
        images, spectra = cube.error_images / shading**2, cube.error_spectra / lamp**2
        rmse = float(np.sqrt(images.mean(axis=(1, 2)) @ spectra.mean(axis=1)))
        errors = {"error_images": images.astype(np.float32), "error_spectra": spectra}
        errors["estimated_rmse"] = rmse
    return LowRankCube.from_factors(
        cube.images / shading,
        cube.singular_values[:, None] * cube.spectra / lamp,
        cube.wavelengths_nm,
        units="reflectance",
        warnings=warnings,
        provenance=cube.provenance,
        unexplained=cube.unexplained,
        **errors,
    )


def _lit_bands(spectrum: np.ndarray) -> np.ndarray:
    return spectrum > _DARKEST_BAND * spectrum.mean()
