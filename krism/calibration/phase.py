"""The panel's phase, from how a sawtooth code diffracts the pinhole's light.

A grating that only absorbs sends as much light to one side as to the other. One that also shifts
the phase favours a side, and by how much tells the phase's size and sign.
"""

from collections.abc import Callable

import numpy as np

from krism.calibration.recording import Recording
from krism.calibration.transmission import with_phase
from krism.instrument.calibration import Calibration
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shot, Shots

ROLE = "sawtooth"
_DIRECTIONS = (1, -1)
_FIRST_ORDER_PX = 5.0
_FEWEST_SAMPLES = 6
_STRENGTHS = np.linspace(-2, 2, 41)
_DOUBT = 0.25


def measure(recording: Recording, pinhole: Shot, centre_nm: float) -> Shots[None]:
    """`pinhole` is a well exposed shot through the filter at `centre_nm`."""
    known, optics = recording.calibration, recording.design.optics
    period_um = centre_nm * optics.focal_length_mm / _FIRST_ORDER_PX / known.design.camera.pixel_um
    period_nm = min(period_um / optics.bit_width_um, len(known.aperture.bits) / 2)
    period_nm = max(period_nm * known.aperture.bit_nm, _FEWEST_SAMPLES * known.band_nm)
    exposure_s = min(2 * pinhole.exposure_s, known.design.camera.max_exposure_s)
    reducer = Reducer(known)
    for direction in _DIRECTIONS:
        code = (direction * (known.samples_nm - centre_nm) / period_nm) % 1
        state = {"levels": reducer.levels("image", code), "exposure_s": exposure_s}
        yield from recording.take_unclipped(pinhole, ROLE, direction, **state)


def fit_strength(
    recording: Recording,
    known: Calibration,
    centre_nm: float,
    defocus_um: float,
    spread_in: Callable[[np.ndarray], np.ndarray],
    as_seen: Callable[[np.ndarray], np.ndarray],
) -> float:
    """The panel's phase over half of its retardance. It is 0 if the frames show none.

    Args:
        recording: The step's frames.
        known: The calibration, with the aperture and the panel's transmission.
        centre_nm: The filter's wavelength.
        defocus_um: The defocus at that wavelength.
        spread_in: Gives the pinhole's light along the rows, (w,), from a frame's rate.
        as_seen: Gives ideal line spreads (n, w) the pinhole's offset and the pixels' crosstalk.
    """
    unit = with_phase(known, 1.0)
    pupil, panel, reducer = unit.optics().pupil, unit.panel, Reducer(known)
    assert pupil is not None and panel is not None
    levels, at_filter = unit.pattern_levels, panel.at(np.array([centre_nm]))
    assert at_filter.phase_rad is not None
    nm = np.full(len(_STRENGTHS) + 1, centre_nm)
    costs = np.zeros(len(nm))
    for direction in _DIRECTIONS:
        capture = recording.find(ROLE, direction)
        seen = spread_in(recording.rate(capture))
        values = pupil.under(reducer.shown("image", capture.shot.levels), nm[:1])[0]
        passed, phase_rad = (
            np.interp(values, unit.level_values[levels], table[levels, 0])
            for table in (at_filter.transmission, at_filter.phase_rad)
        )
        shadings = np.sqrt(passed) * np.exp(1j * np.outer(_STRENGTHS, phase_rad))
        # The last row is a bench whose codes do not diffract at all.
        shadings = np.vstack([shadings, np.ones(len(values))])
        spreads = as_seen(pupil.spreads(nm, len(seen) // 2, defocus_um, shadings))
        seen = seen / max(seen.sum(), 1e-12)
        costs += np.sum((spreads - seen) ** 2 / (np.abs(seen) + 0.01), axis=1)
    strength = np.append(_STRENGTHS, 0)[costs.argmin()]
    # Theory has -1, 0 or 1. The panel softens the teeth, which makes the phase read a little low.
    nearest = np.clip(np.rint(strength), -1, 1) + 0.0
    return float(nearest if abs(strength - nearest) < _DOUBT else strength)
