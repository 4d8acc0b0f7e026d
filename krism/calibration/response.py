"""Step 6: the spectral response against the lamp's certificate, and the flat field."""

import dataclasses

import numpy as np
from scipy.interpolate import BSpline

from krism.calibration import broadband
from krism.calibration.broadband import Broadband
from krism.calibration.certificate import read_certificate as read_certificate
from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import Recording
from krism.instrument.shots import Shots

_KNOT_NM = 10.0
# The typical second difference of the spline's coefficients, as a share of the mean response.
_ROUGHNESS = 0.02
_FAINTEST_RESPONSE = 1e-3


def measure(recording: Recording) -> Shots[None]:
    return broadband.measure(recording, "white")


def fit(recording: Recording) -> Fit:
    known, white = recording.calibration, Broadband.of(recording)
    flat, unevenness = broadband.smooth_shading(white.image)
    response, expected = fit_response(recording, white)
    bands_nm = recording.design.optics.wavelengths_nm
    inner = slice(len(bands_nm) // 15, -(len(bands_nm) // 15) or None)
    wrong_light = (
        "check that no filter is in the beam but one that passes just the waveband, "
        "and that the lamp is the certified one"
    )
    findings = [
        Finding(
            "weakest response",
            100 * response[inner].min(),
            "% of the peak",
            least=1,
            advice=wrong_light,
        ),
        Finding("peak response at", float(bands_nm[response.argmax()]), "nm"),
        Finding(
            "spectrum residual",
            100 * float(np.std(expected - white.spectrum) / white.spectrum.mean()),
            "%",
            most=2,
            advice=wrong_light,
        ),
        *shading_findings(flat, unevenness),
        Finding(
            "spectrum's path over image's",
            white.gain,
            least=0.1,
            most=10,
            advice="one path loses its light: look for an obstruction, and tune the polarisation",
        ),
    ]
    found = dataclasses.replace(
        known, response=response, flat=flat / flat.max(), spectrum_gain=white.gain, white=None
    )
    curves = {
        "samples": (known.samples_nm, white.spectrum, expected),
        "response": (bands_nm, response),
        "shading": found.flat,
    }
    return Fit(found, findings, curves)


def shading_findings(coarse: np.ndarray, unevenness: float) -> list[Finding]:
    advice = "check that the white standard is clean, evenly lit, and fills the field"
    return [
        Finding("dimmest of the field", 100 * coarse.min() / coarse.max(), "%", 20, advice=advice),
        Finding("flat field residual", 100 * unevenness, "%", most=3, advice=advice),
    ]


def fit_response(recording: Recording, white: Broadband) -> tuple[np.ndarray, np.ndarray]:
    """A smooth response (B,) with a peak of 1, and the spectrum (S,) that it predicts."""
    if recording.lamp is None:
        raise StepFailed("the step has no lamp certificate: run it again with one")
    known, bands_nm = recording.calibration, recording.design.optics.wavelengths_nm
    spans = max(round(np.ptp(bands_nm) / max(_KNOT_NM, 2 * known.band_nm)), 1)
    knots = np.arange(-3.0, spans + 4)
    spline = BSpline.design_matrix(np.linspace(0, spans, len(bands_nm)), knots, 3).toarray()
    light = white.spectrum.sum() * recording.lamp.radiance / recording.lamp.radiance.sum()
    model = known.spectral_blur() @ (light[:, None] * spline)

    weights = white.variance**-0.5
    bends = np.diff(np.eye(spline.shape[1]), 2, axis=0) / _ROUGHNESS
    coefficients = np.linalg.lstsq(
        np.vstack([weights[:, None] * model, bends]),
        np.concatenate([weights * white.spectrum, np.zeros(len(bends))]),
        rcond=None,
    )[0]
    response = spline @ coefficients
    return np.maximum(response / response.max(), _FAINTEST_RESPONSE), model @ coefficients
