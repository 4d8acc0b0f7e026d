"""The pinhole step: the PSF, from a pinhole seen through each filter, and the panel's phase.

Half of the PSF's light lies in wings that are lost in one frame's noise, and filters come at only
a few wavelengths. So the pinhole fixes the parameters of the aperture's diffraction pattern, which
then gives the PSF everywhere. The residual tells how well that pattern describes the bench.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import approx_fprime, least_squares

from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import Recording
from krism.calibration.transmission import with_phase
from krism.instrument.calibration import Calibration, SpatialBlur
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shot, Shots
from krism.model.pupil import CELLS_PER_BIT, line_spread

_HALF_ROWS = 5
_MOST_HALF_COLUMNS = 48
_SCALE_RATIOS = np.linspace(0.8, 1.2, 21)
_WRONG_SCALE = "check the filters' slots, and the profile's focal length, bit width and pixel size"

_SAWTOOTH = "sawtooth"
_DIRECTIONS = (1, -1)
_FIRST_ORDER_PX = 5.0
_FEWEST_SAMPLES = 6
_STRENGTHS = np.linspace(-2, 2, 41)
_DOUBT = 0.25


class _Lens(NamedTuple):
    """What shapes the PSF, besides the aperture's code.

    Attributes:
        defocus_px: The geometric blur in the middle of the waveband.
        colour_px: How much more of it there is at the red end than at the blue.
        scale: The PSF's size over the design's.
        black: The amplitude that the aperture's closed bits pass.
        tilt: The rows by which the PSF's long axis drops in each column.
        soft_down: The share of its light that a pixel loses to the one above, and the one below.
        soft_across: The same along a row.
    """

    defocus_px: float = 0.0
    colour_px: float = 0.0
    scale: float = 1.0
    black: float = 0.02
    tilt: float = 0.0
    soft_down: float = 0.01
    soft_across: float = 0.01


_LOWER = _Lens(-10.0, -10.0, 0.85, 0.0, -0.1, 0.0, 0.0)
_UPPER = _Lens(10.0, 10.0, 1.15, 0.3, 0.1, 1 / 3, 1 / 3)
_SIZES = _Lens(1.0, 1.0, 0.03, 0.05, 0.01, 0.03, 0.03)
# A little doubt of a focus that changes with colour, as the filters span only part of the band.
_COLOUR_PENALTY = 0.01
# From blue to red. A smaller slide is within the error of locating the spots.
_LEAST_SLIDE_PX = 0.2


def measure(recording: Recording) -> Shots[None]:
    like = recording.shot("pinhole", target="pinhole")
    for band_pass in recording.design.calibration.filters:
        like = yield from recording.through(band_pass, like, "pinhole")
    yield from _measure_phase(recording, like, band_pass.centre_nm)


def fit(recording: Recording) -> Fit:
    known, filters = recording.calibration, recording.design.calibration.filters
    half_columns = min(_MOST_HALF_COLUMNS, known.shape[1] // 4)
    frames = [recording.lit("pinhole", f.centre_nm) for f in filters]
    windows = [_window(x, f.name, half_columns) for x, f in zip(frames, filters, strict=True)]
    spots = np.array([(x - np.median(x))[at] for x, at in zip(frames, windows, strict=True)])
    spots /= spots[:, _HALF_ROWS, half_columns, None, None]
    centres_nm = np.array([f.centre_nm for f in filters])
    pattern = _Pattern(known, centres_nm, _HALF_ROWS, half_columns)
    # Photon noise grows with the root of the light, and the faint wings tell the scale.
    weights = 1 / np.sqrt(np.maximum(spots, 0) + 0.02)

    def predict(lens: _Lens, offsets_px: np.ndarray) -> np.ndarray:
        psfs = pattern.blur(lens, offsets_px).psfs()
        gains = np.sum(weights**2 * psfs * spots, axis=(1, 2))
        return psfs * (gains / np.sum((weights * psfs) ** 2, axis=(1, 2)))[:, None, None]

    lens, offsets_px = _best_lens(lambda *x: weights * (predict(*x) - spots), len(filters))
    columns = np.array([window[1].start for window in windows])
    slide_px, middle_px = _slide(_along(known, centres_nm), columns + offsets_px[:, 1])
    shifts_px = np.zeros(len(filters))
    if slide_px:
        # A slide moves the light itself, where a pinhole off centre is shared between pixels.
        shifts_px = slide_px * _along(known, centres_nm) + round(middle_px) - columns
        pattern = _Pattern(known, centres_nm, _HALF_ROWS, half_columns, shifts_px)
        lens, offsets_px = _best_lens(lambda *x: weights * (predict(*x) - spots), len(filters))
    predicted = predict(lens, offsets_px)
    misfit = np.linalg.norm(predicted - spots, axis=(1, 2)) / np.linalg.norm(spots, axis=(1, 2))
    # Each filter's own scale tells its wavelength, and so whether it is the right filter.
    trials = [predict(lens._replace(scale=lens.scale * r), offsets_px) for r in _SCALE_RATIOS]
    costs = np.sum((weights * (np.array(trials) - spots)) ** 2, axis=(2, 3))
    findings = _findings(lens, float(np.ptp(_SCALE_RATIOS[costs.argmin(axis=0)])), misfit.max())
    findings.append(Finding("slide of the image from blue to red", slide_px, "pixels"))
    down, across = (spread.shape[1] // 2 for spread in (known.blur.down, known.blur.across))
    nodes_nm = known.blur.wavelengths_nm
    blur = _Pattern(known, nodes_nm, down, across, slide_px * _along(known, nodes_nm)).blur(lens)
    found = replace(known, blur=replace(blur, slide_px=slide_px))

    if recording.series(_SAWTOOTH):
        strength = _fit_phase(
            recording,
            found,
            filters[-1].centre_nm,
            float(pattern.defocus_um(lens)[-1]),
            lambda frame: (frame - np.median(frame))[windows[-1]].sum(axis=0),
            lambda spreads: _as_seen(spreads, lens.soft_across, offsets_px[-1, 1] + shifts_px[-1]),
        )
        found = with_phase(found, strength)
        findings.append(Finding("panel: phase", strength, "of half the retardance"))
    curves = {f.name: (spots[n], predicted[n]) for n, f in enumerate(filters)}
    return Fit(found, findings, curves)


def _along(known: Calibration, nm: np.ndarray) -> np.ndarray:
    """From -0.5 at the waveband's blue end to 0.5 at its red."""
    optics = known.design.optics
    return (nm - optics.min_nm) / (optics.max_nm - optics.min_nm) - 0.5


def _slide(along: np.ndarray, columns: np.ndarray) -> tuple[float, float]:
    """How far the spot moves from blue to red, and its column in the middle of the waveband.

    Filters with a wedge move it too, but not in step with their wavelengths, and then this is 0.
    """
    slide_px, middle_px = np.polyfit(along, columns, 1)
    doubt_px = np.std(columns - slide_px * along) / along.std() / np.sqrt(max(len(along) - 2, 1))
    is_seen = abs(slide_px) > max(_LEAST_SLIDE_PX, 4 * doubt_px)
    return float(slide_px) if is_seen else 0.0, float(middle_px)


def _best_lens(
    misfit: Callable[[_Lens, np.ndarray], np.ndarray], spots: int
) -> tuple[_Lens, np.ndarray]:
    """The lens and the spots' offsets (n, 2) of least misfit, from either side of the focus."""
    centred = np.zeros(2 * spots)
    sizes = np.r_[_SIZES, centred + 0.1]

    def unpack(x: np.ndarray) -> tuple[_Lens, np.ndarray]:
        return _Lens(*x[: len(_SIZES)]), x[len(_SIZES) :].reshape(-1, 2)

    def residuals(x: np.ndarray) -> np.ndarray:
        lens, offsets_px = unpack(x)
        return np.append(misfit(lens, offsets_px), _COLOUR_PENALTY * lens.colour_px)

    fits = [
        least_squares(
            residuals,
            np.r_[_Lens(defocus_px), centred],
            # The default steps are lost in the rounding of a single-precision transform.
            jac=lambda x: approx_fprime(x, residuals, 0.01 * sizes),
            bounds=(np.r_[_LOWER, centred - 0.8], np.r_[_UPPER, centred + 0.8]),
            x_scale=sizes,
            ftol=1e-3,
            max_nfev=25,
        )
        for defocus_px in (-1.0, 1.0)
    ]
    return unpack(min(fits, key=lambda result: result.cost).x)


def _findings(lens: _Lens, scale_spread: float, misfit: float) -> list[Finding]:
    advice = "check the focus, and that the target is the pinhole and is brightly lit"
    blurs: dict[str, Any] = {"cost": "blurs fine detail", "advice": advice}
    return [
        Finding("defocus", abs(lens.defocus_px), "pixels of blur", most=7, warn_above=4, **blurs),
        Finding(
            "defocus: change from blue to red",
            abs(lens.colour_px),
            "pixels of blur",
            warn_above=5,
            cost="blurs fine detail at the ends of the waveband",
            advice="use lenses that are corrected for colour over the waveband",
        ),
        Finding("PSF scale", lens.scale, "of the design", 0.87, 1.13, advice=_WRONG_SCALE),
        Finding("PSF scale between filters", 100 * scale_spread, "%", most=9, advice=_WRONG_SCALE),
        Finding("PSF tilt", float(np.degrees(np.arctan(lens.tilt))), "°"),
        Finding("light through the aperture's closed bits", 100 * lens.black**2, "%"),
        Finding("light lost to each neighbour", 100 * max(lens.soft_down, lens.soft_across), "%"),
        Finding("PSF residual", 100 * float(misfit), "%", most=35, warn_above=22, **blurs),
    ]


class _Pattern:
    """The diffraction pattern of the aperture that was read, at some wavelengths."""

    def __init__(
        self,
        known: Calibration,
        nm: np.ndarray,
        half_rows: int,
        half_columns: int,
        shifts_px: np.ndarray | float = 0.0,
    ) -> None:
        self._shifts_px = shifts_px
        self._known, self._nm, self._halves = known, nm, (half_rows, half_columns)
        self._ideal = lru_cache(maxsize=8)(self._diffract)

    def blur(self, lens: _Lens, offsets_px: np.ndarray | None = None) -> SpatialBlur:
        """`offsets_px` (n, 2) is how far the pinhole lies from a pixel's centre."""
        offsets = (0.0, 0.0) if offsets_px is None else offsets_px.T
        ideal = self._ideal(lens._replace(tilt=0, soft_down=0, soft_across=0))
        down, across = map(_as_seen, ideal, (lens.soft_down, lens.soft_across), offsets)
        pupil = (self.defocus_um(lens), float(lens.black**2))
        return SpatialBlur(self._nm, down, across, float(lens.tilt), *pupil)

    def defocus_um(self, lens: _Lens) -> np.ndarray:
        optics, pixel_um = self._known.design.optics, self._known.design.camera.pixel_um
        blur_px = lens.defocus_px + lens.colour_px * _along(self._known, self._nm)
        return blur_px * pixel_um * optics.focal_length_mm / optics.aperture_height_mm

    def _diffract(self, lens: _Lens) -> list[np.ndarray]:
        optics, pixel_um = self._known.design.optics, self._known.design.camera.pixel_um
        slot = (np.ones(1), 1000 * optics.aperture_height_mm, 0.0)
        code = np.maximum(np.sqrt(self._known.aperture.bits), lens.black)
        pupils = (slot, (code, optics.bit_width_um, self._shifts_px))
        imaging = (self._nm, optics.focal_length_mm, pixel_um / lens.scale)
        spreads, defocus_um = [], self.defocus_um(lens)
        for (bits, width_um, shifts_px), half in zip(pupils, self._halves, strict=True):
            # About any ray but the light's centroid, defocus would shift the cube off the frames.
            axis_um = width_um * np.average(np.arange(len(bits)) + 0.5, weights=bits**2)
            if np.any(shifts_px):
                bits, width_um = np.repeat(bits, CELLS_PER_BIT), width_um / CELLS_PER_BIT
                cycles = shifts_px * imaging[2] * width_um / (self._nm * optics.focal_length_mm)
                bits = bits * np.exp(2j * np.pi * np.outer(cycles, np.arange(len(bits))))
            spreads.append(
                line_spread(bits, width_um, *imaging, half, defocus_um=defocus_um, axis_um=axis_um)
            )
        return spreads


def _as_seen(spreads: np.ndarray, soft: float, offsets_px: np.ndarray | float) -> np.ndarray:
    """Line spreads (n, w) after the pixels' crosstalk, of a pinhole off a pixel's centre."""
    spreads = ndimage.convolve1d(spreads, [soft, 1 - 2 * soft, soft], mode="constant")
    taps, by_px = np.arange(spreads.shape[1]), np.broadcast_to(offsets_px, len(spreads))
    return np.array([np.interp(taps - by, taps, x) for x, by in zip(spreads, by_px, strict=True)])


def _window(frame: np.ndarray, name: str, half_columns: int) -> tuple[slice, slice]:
    """The pixels around the brightest one."""
    row, column = np.unravel_index(ndimage.uniform_filter(frame, 3).argmax(), frame.shape)
    core = frame[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    down, right = np.unravel_index(core.argmax(), core.shape)
    top, left = row + down - 1 - _HALF_ROWS, column + right - 1 - half_columns
    window = np.s_[
        max(top, 0) : top + 2 * _HALF_ROWS + 1, max(left, 0) : left + 2 * half_columns + 1
    ]
    if np.mean(frame > core.max() / 2) > 0.002:
        raise StepFailed(
            f"the camera sees no single spot through the {name} filter: fit the pinhole"
        )
    if frame[window].shape != (2 * _HALF_ROWS + 1, 2 * half_columns + 1):
        raise StepFailed("the pinhole is at the edge of the frame: move it to the field's middle")
    return window


def _measure_phase(recording: Recording, pinhole: Shot, centre_nm: float) -> Shots[None]:
    """`pinhole` is a well exposed shot through the filter at `centre_nm`."""
    known, optics = recording.calibration, recording.design.optics
    period_um = centre_nm * optics.focal_length_mm / _FIRST_ORDER_PX / known.design.camera.pixel_um
    period_nm = min(period_um / optics.bit_width_um, len(known.aperture.bits) / 2)
    period_nm = max(period_nm * known.aperture.bit_nm, _FEWEST_SAMPLES * known.band_nm)
    reducer = Reducer(known)
    for direction in _DIRECTIONS:
        code = (direction * (known.samples_nm - centre_nm) / period_nm) % 1
        state = {"levels": reducer.levels("image", code), "exposure_s": 2 * pinhole.exposure_s}
        yield from recording.take_unclipped(pinhole, _SAWTOOTH, direction, **state)


def _fit_phase(
    recording: Recording,
    known: Calibration,
    centre_nm: float,
    defocus_um: float,
    spread_in: Callable[[np.ndarray], np.ndarray],
    as_seen: Callable[[np.ndarray], np.ndarray],
) -> float:
    """The panel's phase over half of its retardance. It is 0 if the frames show none.

    A grating that only absorbs sends as much light to one side as to the other. One that also
    shifts the phase favours a side, and by how much tells the phase's size and sign.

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
        capture = recording.find(_SAWTOOTH, direction)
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
