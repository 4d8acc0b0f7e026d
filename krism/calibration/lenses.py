"""What the pattern target shows of the lenses: soft corners, and a size that changes with colour.

The target's picture is not known. It is taken only to have edges that are as sharp everywhere.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

from krism.calibration.outcome import Finding
from krism.calibration.recording import Recording
from krism.calibration.registration import Picture, refine
from krism.instrument.calibration import Calibration
from krism.instrument.geometry import Affine
from krism.instrument.shots import Shots
from krism.model.lens import Lens

_ROLE = "pattern"
# The middle of each colour's window, along the waveband, and how far it reaches to each side.
_PLACES, _REACH = (0.2, 0.85), 0.2
# An edge is read this far to each side, and must span this share of the picture's range.
_EDGE_PX, _LEAST_STEP = 2, 0.25
_FEWEST_EDGES, _MOST_EDGES = 100, 1500
# Smaller flaws cost a cube next to nothing. The colour's is the shift of a corner.
_LEAST_BLUR_PX, _LEAST_FRINGE_PX = 0.5, 0.1


def measure(recording: Recording) -> Shots[None]:
    white = yield from recording.expose(recording.shot(_ROLE, target="pattern"))
    yield from recording.take_black(white)
    for number, code in enumerate(_windows(recording.calibration)):
        levels = recording.reducer().levels("image", code)
        yield from recording.expose(white, "coloured pattern", number, levels=levels)


def findings(found: Calibration) -> list[Finding]:
    advice = "use lenses that are corrected over the field and the waveband, or a smaller field"
    fringe_px = abs(found.lateral_colour) * np.hypot(*found.shape) / 2
    blurs: dict[str, Any] = {"cost": "blurs the corners", "advice": advice}
    return [
        Finding("blur at the corners", found.corner_blur_px, "pixels", warn_above=1.45, **blurs),
        Finding("lateral colour at the corners", fringe_px, "pixels", warn_above=3, **blurs),
    ]


def corner_blur_px(recording: Recording) -> float:
    """Variances add, so that of an edge's slope rises from the middle by the blur's own."""
    image = recording.reduced(recording.reducer(), "image", _ROLE)[0]
    # Edges that lie along the rows are the ones that the aperture leaves sharp.
    down, across = np.diff(image, axis=0), np.gradient(image[1:] + image[:-1], axis=1) / 2
    inner, offsets = np.s_[_EDGE_PX:-_EDGE_PX], np.arange(-_EDGE_PX, _EDGE_PX + 1)
    slopes = sliding_window_view(down, len(offsets), axis=0)
    steps = slopes.sum(axis=2)
    is_edge = np.abs(slopes).argmax(axis=2) == _EDGE_PX
    is_edge &= np.abs(steps) > _LEAST_STEP * np.ptp(np.percentile(image, (2, 98)))
    is_edge &= np.abs(across[inner]) < np.abs(down[inner]) / 2
    if np.count_nonzero(is_edge) < _FEWEST_EDGES:
        return 0.0
    profiles = slopes[is_edge] / steps[is_edge, None]
    variances = profiles @ offsets**2 - (profiles @ offsets) ** 2
    far = Lens.centred(down.shape, 0.0).share[inner][is_edge]
    some = slice(None, None, len(far) // _MOST_EDGES + 1)
    # Medians, as an edge with another close beside it has any width.
    rise, _, least, _ = stats.theilslopes(variances[some], far[some], alpha=0.999)
    return float(np.sqrt(rise)) if least > 0 and rise > _LEAST_BLUR_PX**2 else 0.0


def lateral_colour(recording: Recording) -> float:
    """The share by which the image grows from the waveband's blue end to its red."""
    known, reducer = recording.calibration, recording.reducer()
    images = [recording.reduced(reducer, "image", "coloured pattern", n)[0] for n in range(2)]
    blue, red = (Picture(image, np.ones(image.shape, dtype=bool)) for image in images)
    to_red, correlation = refine(blue, red, Affine(np.eye(2, 3)), sigma_px=1.5)
    weights = known.optics().band_weights(_windows(known))
    along = weights @ np.linspace(0, 1, weights.shape[1]) / weights.sum(axis=1)
    # Along the rows the aperture's blur differs too much between the colours.
    growth = float((to_red.linear[0, 0] - 1) / np.ptp(along))
    is_seen = abs(growth) * np.hypot(*known.shape) / 2 > _LEAST_FRINGE_PX
    return growth if is_seen and correlation > 0.9 else 0.0


def _windows(known: Calibration) -> np.ndarray:
    """(2, S) a blue code and a red one."""
    along = (known.samples_nm - known.design.optics.min_nm) / np.ptp(known.fine_nm)
    return np.clip(2 - 2 * np.abs(along - np.array(_PLACES)[:, None]) / _REACH, 0, 1)
