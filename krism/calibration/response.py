"""The response step: all that the white standard shows under the certified lamp.

That is the lamp's flicker, the pixels' gains, the glare, the panel's colour, each path's colour
and leak, the flat field and the spectral response.
"""

import dataclasses
from typing import Any

import numpy as np

from krism.calibration import broadband, flats, paths, transmission
from krism.calibration.broadband import Broadband
from krism.calibration.certificate import read_certificate as read_certificate
from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.paths import Paths
from krism.calibration.recording import Recording
from krism.calibration.separation import Separation
from krism.calibration.smooth_spectra import fit_spline
from krism.calibration.transmission import Transmission
from krism.instrument.shots import Shots

_FLATS, _MOST_FLATS = 6, 24
_FAINTEST_RESPONSE = 1e-3
# Below this a change from frame to frame is the camera's noise as much as the lamp's.
_LEAST_FLICKER = 6e-4
_WRONG_LIGHT = (
    "check that no filter is in the beam but one that passes just the waveband, "
    "and that the lamp is the certified one"
)


def measure(recording: Recording) -> Shots[None]:
    # At a middle grey the panel's own ripple shows, as well as the lamp's flicker.
    grey = recording.calibration.grey
    middle = min(transmission.swept_levels(grey), key=lambda level: abs(grey[level] - 0.5))
    flat = yield from recording.expose(recording.shot("flat", levels=recording.uniform(middle)))
    yield from recording.repeat(flat, _FLATS)
    yield from recording.take_dark(flat)
    if flats.pixel_gains(recording, recording.repeats("flat")) is not None:
        # A frame's photon noise is as large as the spread of the gains, so it takes many.
        for number in range(_FLATS, _MOST_FLATS):
            yield from recording.take(flat, "flat", number)
    recording.learn(flicker=recording.flicker("flat"))
    yield from transmission.measure(recording)
    panel = _glare_and_panel(recording)
    recording.calibration = panel.applied_to(recording.calibration, panel.white_level)
    yield from broadband.measure(recording, "white")
    yield from paths.measure(recording)


def fit(recording: Recording) -> Fit:
    if (lamp := recording.lamp) is None:
        raise StepFailed("the step has no lamp certificate: run it again with one")
    # Runs of format 1 have no sweep, and so describe a panel and paths without colour.
    swept = bool(recording.series("flat"))
    findings, curves = _real_parts(recording) if swept else ([], {})
    parts = Separation(recording, "image")
    white = Broadband.of(recording, parts)
    light, expected = fit_light(recording, white)
    bands_nm = recording.design.optics.wavelengths_nm
    if swept:
        found = Paths.of(recording, parts, light)
        recording.learn(
            spectrum_colour=found.spectrum_colour,
            image_leak=found.image_leak,
            spectrum_leak=found.spectrum_leak,
        )
        findings += _path_findings(found)
        curves["paths"] = (bands_nm, found)
        white = Broadband.of(recording, parts)

    response = response_of(recording, light)
    flat, unevenness = broadband.smooth_shading(white.image)
    inner = slice(len(bands_nm) // 15, -(len(bands_nm) // 15) or None)
    findings = [
        Finding("certificate", lamp.description or "given as an array"),
        Finding(
            "weakest response",
            100 * response[inner].min(),
            "% of the peak",
            least=1,
            advice=_WRONG_LIGHT,
        ),
        Finding("peak response at", float(bands_nm[response.argmax()]), "nm"),
        Finding(
            "spectrum residual",
            100 * float(np.std(expected - white.spectrum) / white.spectrum.mean()),
            "%",
            most=5,
            warn_above=2,
            cost="may bend spectra by as much",
            advice=_WRONG_LIGHT,
        ),
        *shading_findings(flat, unevenness),
        Finding(
            "spectrum's path over image's",
            white.gain,
            least=0.1,
            most=10,
            advice="one path loses its light: look for an obstruction, and tune the polarisation",
        ),
        *findings,
    ]
    recording.learn(
        response=response, flat=flat / flat.max(), spectrum_gain=float(white.gain), white=None
    )
    known = recording.calibration
    curves |= {
        "lamp": (bands_nm, lamp),
        "samples": (known.samples_nm, white.spectrum, expected),
        "response": (bands_nm, response),
        "shading": known.flat,
    }
    return Fit(known, findings, curves, lamp.warnings)


def shading_findings(coarse: np.ndarray, unevenness: float) -> list[Finding]:
    advice = "check that the white standard is clean, evenly lit, and fills the field"
    return [
        Finding("dimmest of the field", 100 * coarse.min() / coarse.max(), "%", 20, advice=advice),
        Finding("flat field residual", 100 * unevenness, "%", most=3, advice=advice),
    ]


def fit_light(recording: Recording, white: Broadband) -> tuple[np.ndarray, np.ndarray]:
    """The lamp (B,) as the spectrum's path sees it, and the spectrum (S,) that this predicts."""
    assert recording.lamp is not None
    blur, radiance = recording.calibration.spectral_blur(), recording.lamp.radiance
    light = white.spectrum.sum() * radiance / radiance.sum()
    seen = fit_spline(blur * light, white.spectrum, white.variance)
    return light * np.maximum(seen, _FAINTEST_RESPONSE * seen.max()), blur @ (light * seen)


def response_of(recording: Recording, light: np.ndarray) -> np.ndarray:
    """The image path's response (B,) with a peak of 1, from what `fit_light` found."""
    assert recording.lamp is not None
    known = recording.calibration
    response = light / recording.lamp.radiance / known.white_transmission
    if known.spectrum_colour is not None:
        response = response / known.spectrum_colour
    return response / response.max()


def _glare_and_panel(recording: Recording) -> Transmission:
    recording.learn(glare=None)
    parts = Separation(recording, "flat")
    recording.lit("sweep")
    recording.learn(glare=flats.glare(parts, parts.rate(recording.find("sweep"))))
    return Transmission.of(recording, Separation(recording, "flat"))


def _real_parts(recording: Recording) -> tuple[list[Finding], dict[str, Any]]:
    """Has the recording learn the lamp's flicker, the pixels' gains, the glare and the panel."""
    recording.lit("flat")
    white_level = int(recording.find("image").shot.levels[0, 0])
    even = [*recording.repeats("flat"), *recording.repeats("image")]
    gains = flats.pixel_gains(recording, even + paths.window_frames(recording))
    flicker = recording.flicker()
    recording.learn(
        flicker=min(flicker, 0.5) if flicker > _LEAST_FLICKER else 0.0,
        sensor=dataclasses.replace(recording.calibration.sensor, pixel_gain=gains),
    )
    panel = _glare_and_panel(recording)
    known = recording.calibration = panel.applied_to(recording.calibration, white_level)
    findings = [
        Finding(
            "flicker of the light",
            100 * flicker,
            "% RMS",
            most=8,
            warn_above=4,
            cost="bends the calibration's curves by 2% or more",
            advice="let the lamp warm up, and run it from a regulated DC supply; if it is the "
            "panel that ripples, set panel.snap_exposure or lengthen the exposures",
        ),
        Finding(
            "camera: spread of the pixels' gains",
            0 if gains is None else 100 * float(gains[recording.design.field].std()),
            "% RMS",
            warn_above=4,
            cost="leaves a fixed pattern that may cost 2 dB",
            advice="turn on the camera's own flat-field correction, and clean its window",
        ),
        Finding(
            "glare",
            100 * sum(known.glare.shares) if known.glare else 0,
            "%",
            warn_above=12,
            cost="may lift dark parts by 1% of the mean light",
            advice="clean the lenses, and baffle the camera against stray light",
        ),
        Finding("panel: difference between wavelengths", 100 * panel.colour, "% of white"),
        Finding("panel: white level", white_level),
        Finding(
            "panel: levels from black to white",
            len(known.pattern_levels),
            least=8,
            warn_below=32,
            cost="makes patterns coarse",
            advice="load a look-up table with which the panel's levels span about half a wave",
        ),
        Finding(
            "panel: residual",
            100 * panel.residual,
            "%",
            most=5,
            warn_above=2,
            cost="may bend spectra by as much",
            advice="keep the lamp and the panel steady, and turn off the display's dithering",
        ),
    ]
    return findings, {"panel": (panel, white_level)}


def _path_findings(found: Paths) -> list[Finding]:
    leaks = {"rainbow in an image": found.image_leak, "image in a spectrum": found.spectrum_leak}
    return [
        Finding("paths: difference in colour", 100 * float(np.ptp(found.spectrum_colour)), "%"),
        Finding(
            "paths: residual",
            100 * found.residual,
            "%",
            most=15,
            warn_above=5,
            cost="may bend spectra by as much",
            advice="the panel is uneven, or the rainbow has moved: run the rainbow step again",
        ),
        *(
            Finding(f"paths: {name}, at worst", "not seen")
            if leak is None
            else Finding(f"paths: {name}, at worst", 100 * float(leak.max()), "%")
            for name, leak in leaks.items()
        ),
    ]
