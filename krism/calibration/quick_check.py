"""Whether a calibration still holds. It takes two set-ups, and changes nothing."""

import numpy as np

from krism.calibration import alignment, polarisation, rainbow, response
from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import Recording
from krism.calibration.standard import (
    Broadband,
    Separation,
    fit_spline,
    measure_standard,
    smooth_shading,
)
from krism.instrument.geometry import enlarge, rms_distance
from krism.instrument.shots import Shots
from krism.model.frames import PRODUCTS

_AGAIN = "if the right filter and targets were in, run `krism calibrate`"


def measure(recording: Recording) -> Shots[None]:
    known = recording.calibration
    white = yield from recording.expose(recording.shot("white"))
    grey_level = min(known.pattern_levels, key=lambda level: abs(known.level_values[level] - 0.5))
    yield from recording.take(white, "grey", levels=recording.uniform(grey_level))
    yield from measure_standard(recording, "white")
    yield from alignment.measure_stripes(recording)
    for path in PRODUCTS:
        crossed = polarisation.crossed(known.drive, path)
        yield from recording.take(white, f"crossed {path}", path=crossed)

    # Through a filter the pattern target gives both its picture and a line.
    # The narrowest filter's centre is known best, and a lamp is brightest towards the red.
    filters = recording.design.calibration.filters
    band_pass = min(filters, key=lambda f: (f.fwhm_nm, -f.centre_nm))
    like = recording.shot("pattern", target="pattern", filter=band_pass.name)
    for path in PRODUCTS:
        for camera, rainbow_path in rainbow.PATHS.items():
            role = "line" if path == rainbow_path else "pattern"
            like = yield from recording.expose(like, role, camera=camera, path=path)


def fit(recording: Recording) -> Fit:
    findings = [*_light(recording), *_geometry(recording)]
    shares = {f.label: float(f.value) / f.most for f in findings if f.most}
    return Fit(recording.calibration, findings, shares)


def _light(recording: Recording) -> list[Finding]:
    known = recording.calibration
    bright = float(recording.lit("white").mean())
    grey = recording.find("grey")
    white = Broadband.of(recording, parts := Separation(recording, "image"))
    # Two frames may differ by this much, in %, through the lamp alone.
    flicker = 400 * max(known.flicker, recording.flicker("image"))
    expected = known.grey[grey.shot.levels[0, 0]] / known.grey[known.level_range[1]]
    if known.panel is not None:
        model = known.spectral_blur() * white.spectrum.mean()
        light = fit_spline(model, white.spectrum, white.variance) / known.optics().mask_colours[0]
        passed = known.transmission[grey.shot.levels[0, 0]] / known.white_transmission
        expected = np.average(passed, weights=light)
    grey_error = parts.rate(grey).mean() / parts.image.mean() - expected
    flat = enlarge(smooth_shading(white.image)[0], known.shape)
    flat /= enlarge(known.flat, known.shape)
    imbalance = white.gain / known.spectrum_gain - 1
    leak = max(recording.binned(recording.find(f"crossed {path}")).mean() for path in PRODUCTS)
    findings = [
        polarisation.extinction("extinction", bright, leak),
        _drift("grey response", 100 * abs(grey_error), "%", 1.5 + flicker / 2),
        _drift("flat field", 100 * float(flat.std() / flat.mean()), "%", 2),
        _drift("balance of the paths", 100 * abs(imbalance), "%", 2 + flicker),
    ]
    if recording.lamp is not None:
        now = response.response_of(recording, response.fit_light(recording, white)[0])
        change = now * (known.response @ now) / (now @ now) - known.response
        findings.append(_drift("spectral response", 100 * float(change.std()), "%", 2))
    return findings


def _geometry(recording: Recording) -> list[Finding]:
    known = recording.calibration
    now = alignment.register(recording)[0]
    moved_px = rms_distance(now.field_to_panel, known.field_to_panel, known.shape)
    findings = [_drift("field on the panel", moved_px / now.field_to_panel.scale, "pixels", 0.4)]
    on_aux = known.rainbow_to_panel.then(now.panel_to_aux)
    for name, camera, to_pixels in (
        ("camera", "camera", known.rainbow_to_camera),
        ("panel", "aux_camera", on_aux),
    ):
        seen_nm = rainbow.line_position(recording.lit("line", camera=camera), known, to_pixels)[1]
        filters = {f.name: f for f in recording.design.calibration.filters}
        band_pass = filters[recording.find("line", camera=camera).shot.filter]
        error_nm = seen_nm - band_pass.centre_nm
        limit_nm = max(0.3, known.pixel_nm / 2) + 0.3 * band_pass.fwhm_nm
        findings.append(_drift(f"rainbow on the {name}", abs(error_nm), "nm", limit_nm))
    return findings


def _drift(name: str, change: float, unit: str, most: float) -> Finding:
    return Finding(f"{name}: change", change, unit, most=most, advice=_AGAIN)
