"""Step 7: the PSF, from a pinhole seen through each filter.

Half of the PSF's light lies in wings that are lost in one frame's noise, and filters come at only
a few wavelengths. So the pinhole fixes the parameters of the aperture's diffraction pattern, which
then gives the PSF everywhere. The residual tells how well that pattern describes the bench.
"""

import dataclasses
from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import Recording
from krism.diffraction import line_spread
from krism.instrument.calibration import Calibration, SpatialBlur
from krism.instrument.shots import Shots

_HALF_ROWS = 5
_MOST_HALF_COLUMNS = 48
# Defocus (as pixels of geometric blur), scale, tilt, and softness over rows and over columns.
_LOWER = (-8.0, 0.85, -0.1, 0.0, 0.0)
_UPPER = (8.0, 1.15, 0.1, 1 / 3, 1 / 3)
_SCALE_RATIOS = np.linspace(0.8, 1.2, 21)
_WRONG_SCALE = "check the filters' slots, and the profile's focal length, bit width and pixel size"


def measure(recording: Recording) -> Shots[None]:
    like = recording.shot("pinhole", target="pinhole")
    for band_pass in recording.design.calibration.filters:
        spot = recording.expose(like, "pinhole", band_pass.centre_nm, filter=band_pass.name)
        like = yield from spot


def fit(recording: Recording) -> Fit:
    known, filters = recording.calibration, recording.design.calibration.filters
    half_columns = min(_MOST_HALF_COLUMNS, known.shape[1] // 4)
    spots = np.array([_spot(recording, f.centre_nm, f.name, half_columns) for f in filters])
    pattern = _Pattern(known, np.array([f.centre_nm for f in filters]), _HALF_ROWS, half_columns)
    # Photon noise grows with the root of the light, and the faint wings tell the scale.
    weights = 1 / np.sqrt(np.maximum(spots, 0) + 0.02)

    def predict(parameters: np.ndarray) -> np.ndarray:
        psfs = pattern.blur(parameters[:5], parameters[5:].reshape(-1, 2)).psfs()
        gains = np.sum(weights**2 * psfs * spots, axis=(1, 2))
        return psfs * (gains / np.sum((weights * psfs) ** 2, axis=(1, 2)))[:, None, None]

    offsets = np.zeros(2 * len(filters))
    fits = [
        least_squares(
            lambda x: (weights * (predict(x) - spots)).ravel(),
            np.r_[defocus_px, 1.0, 0.0, 0.01, 0.01, offsets],
            bounds=(np.r_[_LOWER, offsets - 0.6], np.r_[_UPPER, offsets + 0.6]),
            x_scale=np.r_[1.0, 0.03, 0.01, 0.03, 0.03, offsets + 0.03],
            ftol=1e-3,
            max_nfev=20,
        )
        for defocus_px in (-0.7, 0.7)
    ]
    best = min(fits, key=lambda result: result.cost).x
    predicted = predict(best)
    misfit = np.linalg.norm(predicted - spots, axis=(1, 2)) / np.linalg.norm(spots, axis=(1, 2))
    # Each filter's own scale tells its wavelength, and so whether it is the right filter.
    trials = [predict(np.r_[best[0], best[1] * ratio, best[2:]]) for ratio in _SCALE_RATIOS]
    costs = np.sum((weights * (np.array(trials) - spots)) ** 2, axis=(2, 3))
    spread = 100 * float(np.ptp(_SCALE_RATIOS[costs.argmin(axis=0)]))
    advice = "check the focus, and that the target is the pinhole and is brightly lit"
    findings = [
        Finding("defocus", abs(best[0]), "pixels of blur", most=4, advice=advice),
        Finding("PSF scale", best[1], "of the design", 0.87, 1.13, advice=_WRONG_SCALE),
        Finding("PSF scale between filters", spread, "%", most=8, advice=_WRONG_SCALE),
        Finding("PSF tilt", float(np.degrees(np.arctan(best[2]))), "°"),
        Finding("light lost to each neighbour", 100 * float(best[3:5].max()), "%"),
        Finding("PSF residual", 100 * float(misfit.max()), "%", most=20, advice=advice),
    ]
    halves = (spread.shape[1] // 2 for spread in (known.blur.down, known.blur.across))
    blur = _Pattern(known, known.blur.wavelengths_nm, *halves).blur(best[:5])
    curves = {f.name: (spots[n], predicted[n]) for n, f in enumerate(filters)}
    return Fit(dataclasses.replace(known, blur=blur), findings, curves)


class _Pattern:
    """The diffraction pattern of the aperture that was read, at some wavelengths."""

    def __init__(self, known: Calibration, nm: np.ndarray, half_rows: int, half_columns: int):
        self._known, self._nm, self._halves = known, nm, (half_rows, half_columns)
        self._ideal = lru_cache(maxsize=4)(self._diffract)

    def blur(self, parameters: np.ndarray, offsets_px: np.ndarray | None = None) -> SpatialBlur:
        """`offsets_px` (n, 2) is how far the pinhole lies from a pixel's centre."""
        defocus_px, scale, tilt, *softness = parameters
        spreads = []
        for axis, spread in enumerate(self._ideal(defocus_px, scale)):
            soft = softness[axis]
            spread = ndimage.convolve1d(spread, [soft, 1 - 2 * soft, soft], mode="constant")
            if offsets_px is not None:
                taps = np.arange(spread.shape[1])
                moved = zip(spread, offsets_px[:, axis], strict=True)
                spread = np.array([np.interp(taps - by, taps, one) for one, by in moved])
            spreads.append(spread)
        return SpatialBlur(self._nm, spreads[0], spreads[1], float(tilt))

    def _diffract(self, defocus_px: float, scale: float) -> list[np.ndarray]:
        optics, pixel_um = self._known.design.optics, self._known.design.camera.pixel_um
        defocus_um = defocus_px * pixel_um * optics.focal_length_mm / optics.aperture_height_mm
        pupils = (
            (np.ones(1), 1000 * optics.aperture_height_mm),
            (np.sqrt(self._known.aperture.bits), optics.bit_width_um),
        )
        lens = (self._nm, optics.focal_length_mm, pixel_um / scale)
        spreads = []
        for (bits, width_um), half in zip(pupils, self._halves, strict=True):
            # About any ray but the light's centroid, defocus would shift the cube off the frames.
            axis_um = width_um * np.average(np.arange(len(bits)) + 0.5, weights=bits**2)
            spreads.append(
                line_spread(bits, width_um, *lens, half, defocus_um=defocus_um, axis_um=axis_um)
            )
        return spreads


def _spot(recording: Recording, centre_nm: float, name: str, half_columns: int) -> np.ndarray:
    """The light around the brightest pixel, which is scaled to 1."""
    frame = recording.lit("pinhole", centre_nm)
    row, column = np.unravel_index(ndimage.uniform_filter(frame, 3).argmax(), frame.shape)
    core = frame[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    down, right = np.unravel_index(core.argmax(), core.shape)
    top, left = row + down - 1 - _HALF_ROWS, column + right - 1 - half_columns
    spot = frame[max(top, 0) : top + 2 * _HALF_ROWS + 1, max(left, 0) : left + 2 * half_columns + 1]
    if np.mean(frame > core.max() / 2) > 0.002:
        raise StepFailed(
            f"the camera sees no single spot through the {name} filter: fit the pinhole"
        )
    if spot.shape != (2 * _HALF_ROWS + 1, 2 * half_columns + 1):
        raise StepFailed("the pinhole is at the edge of the frame: move it to the field's middle")
    return (spot - np.median(frame)) / core.max()
