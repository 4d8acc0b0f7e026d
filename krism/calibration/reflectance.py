"""The white reference: a white standard in the scene's light, by which results are divided."""

from dataclasses import replace

import numpy as np

from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import Recording
from krism.calibration.response import shading_findings
from krism.calibration.standard import Broadband, measure_standard, smooth_shading
from krism.cube import LowRankCube
from krism.cube.reflectance import in_light, lit_bands
from krism.deconvolution import deconvolve_spectrum
from krism.errors import InputError
from krism.instrument.calibration import Calibration, WhiteReference
from krism.instrument.geometry import enlarge
from krism.instrument.shots import Shots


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
    spectrum /= recording.standard
    findings = [
        *shading_findings(shading, unevenness),
        Finding(
            "bands with light",
            100 * float(lit_bands(spectrum).mean()),
            "%",
            least=30,
            advice="take any filter out of the beam, and light the standard as the scene is lit",
        ),
    ]
    curves = {"spectrum": (known.design.optics.wavelengths_nm, spectrum), "shading": shading}
    found = replace(known, white=WhiteReference(spectrum, shading))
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
    if cube.shape != (*calibration.shape, len(white.spectrum)):
        raise InputError(f"a cube of shape {cube.shape} was not made with this calibration")
    return in_light(cube, white.spectrum, enlarge(white.shading, calibration.shape))
