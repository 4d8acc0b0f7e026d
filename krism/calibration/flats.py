"""What white frames show of the camera: each pixel's gain, and the glare in front of it."""

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from krism.calibration.broadband import smooth_shading
from krism.calibration.recording import Recording
from krism.calibration.separation import Separation
from krism.instrument.geometry import enlarge
from krism.instrument.sensor import Glare
from krism.instrument.shots import Capture

_WINDOW_PX = 15
_LEAST_GAIN_SPREAD = 0.002
# A whole row or column that stands out by more than this is an edge of the light.
_MOST_LINE_GAIN = 0.01
_BLOCKS_DOWN = 64
_MARGIN_PX = 3.0
# Of the frame's shorter side.
_HALO_WIDTHS = (0.045, 0.07, 0.11, 0.17, 0.27, 0.45, 0.8)
_LEAST_HALO = 0.001
_FEWEST_BLOCKS = 50


def pixel_gains(recording: Recording, flats: list[Capture]) -> np.ndarray | None:
    """Each pixel's gain over its neighbours', from two or more even images. It is 1 off the field.

    Only as much of the pattern is kept as two halves of the frames share. None if that is nothing.
    """
    field, halves = recording.design.field, []
    for half in (flats[::2], flats[1::2]):
        light = np.sum([recording.rate(flat)[field] * flat.exposure_s for flat in half], axis=0)
        light = light / np.maximum(enlarge(smooth_shading(light)[0], light.shape), 1)
        around = ndimage.uniform_filter(light, _WINDOW_PX, mode="mirror")
        halves.append(np.clip(light / np.maximum(around, 0.1) - 1, -0.5, 0.5))
    pattern = (halves[0] + halves[1]) / 2
    # Rows and columns differ by chance too, and on some sensors each has an amplifier of its own.
    means = [np.abs(pattern.mean(axis=axis)) for axis in (1, 0)]
    rows, columns = (line < max(_MOST_LINE_GAIN, 8 * np.median(line)) for line in means)
    even = np.outer(*(ndimage.minimum_filter1d(line, 5) for line in (rows, columns)))
    shared = float(np.mean(halves[0] * halves[1] * even))
    if not shared > _LEAST_GAIN_SPREAD**2:
        return None
    gains = np.ones(recording.design.camera.shape, dtype=np.float32)
    gains[field] += min(shared / np.mean(pattern**2 * even), 1) * pattern * even
    return gains


def glare(parts: Separation, rainbow: np.ndarray) -> Glare | None:
    """The halos that explain the light around a rainbow. `parts` must not yet remove any glare."""
    block_px = max(len(rainbow) // _BLOCKS_DOWN, 1)
    around = parts.off_rainbow(_MARGIN_PX)
    frame, image, dark = (_blocks(x, block_px) for x in (rainbow, parts.image, around))
    if np.count_nonzero(dark == 1) < _FEWEST_BLOCKS:
        return None
    sigmas_px = min(rainbow.shape) * np.array(_HALO_WIDTHS)
    halos = [ndimage.gaussian_filter(frame, px / block_px, mode="constant") for px in sigmas_px]
    terms = np.column_stack([term[dark == 1] for term in (*halos, image)])
    # A small penalty on the total keeps a halo that is hardly seen from taking a large share.
    penalty = 0.02 * np.linalg.norm(terms[:, :-1], axis=0).mean()
    terms = np.vstack([terms, np.append(np.full(len(halos), penalty), 0)])
    shares = nnls(terms, np.append(frame[dark == 1], 0))[0][:-1]
    kept = shares > _LEAST_HALO
    if not kept.any():
        return None
    shares = shares[kept] * min(shares.sum(), 0.5) / shares[kept].sum()
    return Glare(tuple(shares), tuple(sigmas_px[kept]))


def _blocks(frame: np.ndarray, block_px: int) -> np.ndarray:
    rows, columns = (size // block_px for size in frame.shape)
    whole = frame[: rows * block_px, : columns * block_px]
    return whole.reshape(rows, block_px, columns, block_px).mean(axis=(1, 3), dtype=float)
