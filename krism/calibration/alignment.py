"""The alignment step: the panel to the auxiliary camera, and then the image to the panel."""

from dataclasses import replace

import numpy as np

from krism.calibration import registration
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

_MOST_CELLS = 64
_SMALLEST_CELL_PX = 15
_LIT_SHARE = 0.25
_FEWEST_CELLS = 12


def measure(recording: Recording) -> Shots[None]:
    white = yield from recording.expose(recording.shot("white"))
    yield from measure_stripes(recording)
    aux_white = recording.find("white", camera=_AUX).shot
    on_aux = yield from recording.expose(aux_white, "pattern", target="pattern")
    yield from recording.expose(white, "pattern", target="pattern")

    found = register(recording)[0]
    image = _pattern_pictures(recording)[0].values
    # As a negative, so that some light is left everywhere.
    mask = 1 - _SHOWN_DEPTH * np.clip(image / np.percentile(image, 99), 0, 1)
    levels = Reducer(replace(found, flat=np.ones((2, 2)))).levels("spectrum", mask)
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
        lit = _lit_region(white)
        pictures.append(Picture(pattern / np.where(lit, white, np.inf), lit))
    return pictures[0], pictures[1]


def register(recording: Recording) -> tuple[Calibration, list[Finding]]:
    """The calibration with both maps found afresh."""
    known = recording.calibration
    recording.lit("white")
    panel_to_aux, residual_px = _read_stripes(recording)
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
    return replace(known, panel_to_aux=panel_to_aux, field_to_panel=to_panel), findings


def _flips(to_panel: Affine) -> str:
    signs = np.diag(to_panel.linear)
    names = [name for name, x in zip(("rows", "columns"), signs, strict=True) if x < 0]
    return " and ".join(names) or "none"


def measure_stripes(recording: Recording) -> Shots[None]:
    """Gray codes: stripes that spell the address of each cell of the panel."""
    like = yield from recording.expose(recording.shot("white", camera=_AUX, path="spectrum"))
    grey = recording.calibration.grey
    black_and_white = np.array([grey.argmin(), grey.argmax()], dtype=np.uint8)
    cell_px, shape = _cell_px(recording), recording.design.panel.shape
    for axis, size in enumerate(shape):
        cells = np.arange(size) // cell_px
        for bit in range(int(cells[-1]).bit_length()):
            stripes = black_and_white[(cells ^ (cells >> 1)) >> bit & 1]
            levels = np.broadcast_to(np.expand_dims(stripes, 1 - axis), shape).copy()
            yield from recording.take(like, f"stripes {axis}", bit, levels=levels)


def _read_stripes(recording: Recording) -> tuple[Affine, float]:
    """The map from the panel to the auxiliary camera, and its RMS residual in that one's pixels."""
    white = recording.lit("white", camera=_AUX)
    lit = _lit_region(white)
    cell_px, shape = _cell_px(recording), recording.design.panel.shape
    addresses = np.zeros(np.count_nonzero(lit), dtype=int)
    for axis, size in enumerate(shape):
        cell = np.zeros_like(addresses)
        for bit in reversed(range(((size - 1) // cell_px).bit_length())):
            stripes = recording.rate(recording.find(f"stripes {axis}", bit, _AUX))
            cell = cell << 1 | (cell & 1) ^ (stripes[lit] > white[lit] / 2)
        addresses = addresses * _MOST_CELLS + cell

    # Cut cells and misreadings have the wrong area.
    areas = np.bincount(addresses)
    whole = np.flatnonzero(np.abs(areas / np.median(areas[addresses]) - 1) < 0.25)
    sums = np.column_stack([np.bincount(addresses, x)[whole] for x in np.nonzero(lit)])
    on_aux = sums / areas[whole, None]
    cells = np.column_stack(np.divmod(whole, _MOST_CELLS))
    inner = _surrounded(cells)
    if inner.sum() < _FEWEST_CELLS:
        raise StepFailed(
            "the auxiliary camera cannot read the panel's stripes: check its focus and aim, "
            "and that the panel shows the patterns"
        )
    on_panel, on_aux = cells[inner] * cell_px + (cell_px - 1) / 2, on_aux[inner]
    kept = np.ones(len(on_aux), dtype=bool)
    for _ in range(3):
        panel_to_aux = Affine.fit(on_panel[kept], on_aux[kept])
        misses = np.linalg.norm(panel_to_aux(on_panel) - on_aux, axis=1)
        kept = misses <= max(4 * np.median(misses), 0.5)
    panel_to_aux = _by_finest_stripes(recording, panel_to_aux, white)
    misses = np.linalg.norm(panel_to_aux(on_panel[kept]) - on_aux[kept], axis=1)
    return panel_to_aux, float(np.sqrt(np.mean(misses**2)))


def _lit_region(white: np.ndarray) -> np.ndarray:
    return white > _LIT_SHARE * np.percentile(white, 99)


def _by_finest_stripes(recording: Recording, panel_to_aux: Affine, white: np.ndarray) -> Affine:
    """The grey values at the finest stripes' edges place them better than whole pixels can."""
    finest = [recording.find(f"stripes {axis}", 0, _AUX) for axis in range(2)]
    shown = np.sum([recording.calibration.grey[c.shot.levels] for c in finest], axis=0)
    lit = _lit_region(white)
    seen = np.sum([recording.rate(c) for c in finest], axis=0) / np.where(lit, white, np.inf)
    pictures = Picture(seen, lit), Picture(shown, np.ones(shown.shape, dtype=bool))
    return registration.refine(*pictures, panel_to_aux.inverse())[0].inverse()


def _cell_px(recording: Recording) -> int:
    """An odd size seldom keeps step with the camera's pixels, so their errors average out."""
    return max(-(-max(recording.design.panel.shape) // _MOST_CELLS), _SMALLEST_CELL_PX) | 1


def _surrounded(cells: np.ndarray) -> np.ndarray:
    """Which cells have a neighbour on each side, and so are not at the edge of the light."""
    present = np.zeros((_MOST_CELLS + 1, _MOST_CELLS + 1), dtype=bool)
    present[tuple(cells.T)] = True
    steps = ((0, 1), (1, 0), (0, -1), (-1, 0))
    return np.all([present[tuple((cells + step).T)] for step in steps], axis=0)
