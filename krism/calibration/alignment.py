"""The alignment step: the panel to the auxiliary camera, and then the image to the panel."""

import dataclasses

import numpy as np

from krism.calibration import gray_codes, registration
from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import Recording
from krism.calibration.registration import Picture
from krism.instrument.calibration import Calibration
from krism.instrument.geometry import Affine, centre, rms_distance
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shots

_AUX = "aux_camera"
_LEAST_CORRELATION = 0.8
_MOST_MIRROR_MATCH = 0.85
_SHOWN_DEPTH = 0.8


def measure(recording: Recording) -> Shots[None]:
    white = yield from recording.expose(recording.shot("white"))
    yield from gray_codes.measure(recording)
    aux_white = recording.find("white", camera=_AUX).shot
    on_aux = yield from recording.expose(aux_white, "pattern", target="pattern")
    yield from recording.expose(white, "pattern", target="pattern")

    found = register(recording)[0]
    image = _pattern_pictures(recording)[0].values
    # As a negative, so that some light is left everywhere.
    mask = 1 - _SHOWN_DEPTH * np.clip(image / np.percentile(image, 99), 0, 1)
    levels = Reducer(dataclasses.replace(found, flat=np.ones((2, 2)))).levels("spectrum", mask)
    yield from recording.take(on_aux, "shown back", levels=levels)


def fit(recording: Recording) -> Fit:
    found, findings = register(recording)
    image, aux = _pattern_pictures(recording)
    to_aux = found.field_to_panel.then(found.panel_to_aux)

    target = recording.lit("pattern", camera=_AUX)
    shown = recording.rate(recording.find("shown back", camera=_AUX))
    mask = Picture(shown / np.maximum(target, 0.02 * np.percentile(target, 99)), aux.valid)
    through_panel, correlation = registration.refine(image, mask, to_aux)
    miss_px = rms_distance(to_aux, through_panel, found.shape) / to_aux.scale
    findings.append(
        Finding(
            "image shown back: offset",
            miss_px if correlation > 0.5 else np.inf,
            "camera pixels",
            most=0.5,
            advice="check that the target, the panel and the cameras are clamped, and in focus",
        )
    )
    grid = np.array(to_aux.grid(found.shape))
    curves = {"image": image.values, "aux": aux.at(grid).values, "shown": mask.at(grid).values}
    return Fit(found, findings, curves)


def _pattern_pictures(recording: Recording) -> tuple[Picture, Picture]:
    """The pattern target in the field and on the auxiliary camera, with the shading divided out."""
    pictures = []
    for camera, part in (("camera", recording.design.field), (_AUX, np.s_[:, :])):
        white, pattern = (recording.lit(role, camera=camera)[part] for role in ("white", "pattern"))
        lit = gray_codes.lit_region(white)
        pictures.append(Picture(pattern / np.where(lit, white, np.inf), lit))
    return pictures[0], pictures[1]


def register(recording: Recording) -> tuple[Calibration, list[Finding]]:
    """The calibration with both maps found afresh."""
    known = recording.calibration
    recording.lit("white")
    panel_to_aux, residual_px = gray_codes.fit(recording)
    image, aux = _pattern_pictures(recording)
    design = recording.design
    scale = design.camera.pixel_um / design.panel.pixel_um * panel_to_aux.scale
    middle = np.argwhere(aux.valid).mean(axis=0)
    guess = Affine.through(
        scale * panel_to_aux.linear / panel_to_aux.scale, centre(known.shape), middle
    )
    rough, mirror_match = registration.search(image, aux, guess)
    to_aux, correlation = registration.refine(image, aux, rough)
    if correlation < _LEAST_CORRELATION:
        raise StepFailed(
            f"the two cameras do not see the same pattern (correlation {correlation:.2f}): check "
            "that the pattern target is in view and in focus, and that the rotators' "
            "image_volts and spectrum_volts are not swapped"
        )
    if mirror_match > _MOST_MIRROR_MATCH:
        raise StepFailed("the pattern target matches its own mirror image: use an asymmetric one")

    to_aux, distortion_px = registration.with_distortion(image, aux, to_aux)
    to_panel = to_aux.then(panel_to_aux.inverse())
    on_panel = np.array(to_panel.grid(known.shape))[:, ::4, ::4].T
    inside = np.abs(on_panel - centre(design.panel.shape)) <= np.divide(design.panel.shape, 2)
    shift_px = (to_panel(centre(known.shape)) - centre(design.panel.shape)) / to_panel.scale
    findings = [
        Finding(
            "Gray codes: residual",
            residual_px,
            "auxiliary pixels",
            most=2,
            warn_above=1,
            cost="may misplace masks and codes by as much",
            advice="check the auxiliary camera's focus, and that it faces the panel squarely",
        ),
        Finding("field on the panel: rotation", to_panel.tilt_deg, "°"),
        Finding("field on the panel: scale", to_panel.scale, "panel pixels a camera pixel"),
        Finding("field on the panel: shift", float(np.hypot(*shift_px)), "camera pixels"),
        Finding("field on the panel: distortion", distortion_px, "camera pixels at a corner"),
        Finding("field on the panel: flips", _flips(to_panel)),
        Finding(
            "field on the panel: share",
            100 * float(inside.all(axis=-1).mean()),
            "%",
            least=80,
            advice="centre the panel on the field, or reduce optics.rows and optics.columns",
        ),
        Finding("pattern: correlation", correlation, least=_LEAST_CORRELATION),
    ]
    return dataclasses.replace(known, panel_to_aux=panel_to_aux, field_to_panel=to_panel), findings


def _flips(to_panel: Affine) -> str:
    signs = np.diag(to_panel.linear)
    names = [name for name, x in zip(("rows", "columns"), signs, strict=True) if x < 0]
    return " and ".join(names) or "none"
