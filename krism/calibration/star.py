"""The modulation transfer function, from the contrast of a Siemens star's spokes."""

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from krism.calibration.outcome import StepFailed

DIRECTIONS = {"across the bars": np.pi / 2, "along the bars": 0.0}
"""The angle from the rows at which the spokes test each direction."""

_HALF_SECTOR_RAD = np.pi / 8
_FREQUENCY_STEP = 0.025
_NO_STAR = (
    "the camera sees no Siemens star: check that it is centred, in focus and as large as the "
    "field allows, and that calibration.star_spokes is its number of dark spokes"
)


def find_centre(image: np.ndarray, spokes: int) -> np.ndarray:
    """Edges point at the centre, roughly. Then it is moved until the spokes are most regular."""
    slopes = np.reshape(np.gradient(ndimage.gaussian_filter(image, 1.0)), (2, -1))
    points = np.indices(image.shape).reshape(2, -1)
    along = np.sum(slopes * points, axis=0)
    weights, middle = np.ones(image.size), (np.array(image.shape) - 1) / 2
    for _ in range(4):
        weighted = slopes * weights
        middle = np.linalg.lstsq(weighted @ slopes.T, weighted @ along, rcond=None)[0]
        miss_px = (along - middle @ slopes) / (np.hypot(*slopes) + 1e-9)
        weights = 1 / (1 + (miss_px / 4) ** 2) ** 2
    if _reach_px(image, middle) < _radius_px(spokes, 0.15):
        raise StepFailed(_NO_STAR)

    radii = np.hypot(*(points - middle[:, None]))
    ring = (radii > _radius_px(spokes, 0.25)) & (radii < _radius_px(spokes, 0.15))
    values = image.ravel()[ring] - image.ravel()[ring].mean()

    def irregularity(at: np.ndarray) -> float:
        angles = np.arctan2(*(points[:, ring] - at[:, None]))
        return -abs(np.mean(values * np.exp(1j * spokes * angles))) / (values.std() + 1e-12)

    simplex = middle + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 1.0}
    best = minimize(irregularity, middle, method="Nelder-Mead", options=options)
    if -best.fun < 0.3:
        raise StepFailed(_NO_STAR)
    return best.x


def frequencies(image: np.ndarray, middle: np.ndarray, spokes: int) -> np.ndarray:
    """In cycles a pixel, up to Nyquist's, from the coarsest that lies well inside the picture."""
    lowest = max(spokes / (2 * np.pi * 0.75 * _reach_px(image, middle)), 3 * _FREQUENCY_STEP)
    return np.arange(np.ceil(lowest / _FREQUENCY_STEP), 0.5 / _FREQUENCY_STEP + 1) * _FREQUENCY_STEP


def amplitudes(
    image: np.ndarray, middle: np.ndarray, spokes: int, cycles_per_px: np.ndarray, angle_rad: float
) -> np.ndarray:
    """The spokes' fundamental at each frequency, fitted to the pixels of two opposite sectors."""
    rows, columns = np.indices(image.shape) - middle[:, None, None]
    angles = np.arctan2(rows, columns)
    sector = np.abs(np.sin(angles - angle_rad)) < np.sin(_HALF_SECTOR_RAD)
    radii, angles, values = np.hypot(rows, columns)[sector], angles[sector], image[sector]
    found = []
    for radius in _radius_px(spokes, cycles_per_px):
        ring = np.abs(radii - radius) <= max(0.05 * radius, 1.0)
        phases = spokes * angles[ring]
        terms = np.column_stack([np.cos(phases), np.sin(phases), np.ones(len(phases))])
        cosine, sine, _ = np.linalg.lstsq(terms, values[ring], rcond=None)[0]
        found.append(np.hypot(cosine, sine))
    return np.array(found)


def mtf30(cycles_per_px: np.ndarray, mtf: np.ndarray) -> float:
    """Where the curve first falls to 30%; its last frequency if it never does."""
    below = np.flatnonzero(mtf < 0.3)
    if not len(below) or below[0] == 0:
        return float(cycles_per_px[0 if len(below) else -1])
    pair = [below[0], below[0] - 1]
    return float(np.interp(0.3, mtf[pair], cycles_per_px[pair]))


def _radius_px(spokes: int, cycles_per_px: np.ndarray | float) -> np.ndarray:
    return spokes / (2 * np.pi * np.asarray(cycles_per_px))


def _reach_px(image: np.ndarray, middle: np.ndarray) -> float:
    return float(min(middle.min(), (np.array(image.shape) - 1 - middle).min()))
