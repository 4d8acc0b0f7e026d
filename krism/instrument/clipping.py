"""Saturation: the count at which a camera reaches it, and the glints that are allowed to."""

import numpy as np
import scipy

from krism.instrument.sensor import Sensor

# Chance seldom gives a frame's brightest value to this many pixels: near the top, and below it.
_FEWEST_NEAR_TOP, _FEWEST = 4, 30
_NEAR_TOP = 0.9
_LOWEST_CEILING = 0.1
_PILE_OVER_SLOPE = 3
# With less noise than this, an even patch of the scene piles up too.
_LEAST_NOISE_COUNTS = 3.0

# A glint is narrower than this, and this many times as bright as anything that is not.
GLINT_PX, GLINT_OVER_WHITE = 7, 5.0
# If most of the field is darker than this share of that, the bright points are the scene itself.
_LEAST_USUAL_SHARE = 0.06
_HALO_OVER_WHITE, _HALO_PX = 2.5, 11
# Noise and texture put the brightest pixel beside the glints this far above the broad light.
_PEAK_OVER_BROAD = 1.2


def pile_up(counts: np.ndarray, sensor: Sensor, max_counts: int) -> float:
    """The reading from which a frame shows itself to be clipped, or infinity.

    Photon noise makes the brightest values of a frame ever rarer. At a ceiling they pile up: on
    one value if the converter clips, and within less than that noise if the wells are full.

    Args:
        counts: The raw values of the pixels that see light, without hot ones.
        sensor: The camera, for its photon noise.
        max_counts: The highest count that the camera could give.
    """
    peak = float(counts.max(initial=0))
    noise = np.sqrt(max(peak - sensor.black_counts, 0) / sensor.electrons_per_count)
    if peak < _LOWEST_CEILING * max_counts or noise < _LEAST_NOISE_COUNTS:
        return np.inf
    values, tally = np.unique(counts[counts > peak - 2 * noise], return_counts=True)
    highest = values > peak - noise
    fewest = _FEWEST_NEAR_TOP if peak > _NEAR_TOP * max_counts else _FEWEST
    if tally[-1] >= max(fewest, _PILE_OVER_SLOPE * tally[-4:-1].sum() / 3 + 1):
        return peak
    if tally[highest].sum() >= max(_FEWEST, _PILE_OVER_SLOPE * tally[~highest].sum()):
        return peak - noise
    return np.inf


def broad_light(image: np.ndarray, rows: int = _HALO_PX) -> np.ndarray:
    """An image without what is brighter than its surround, and small enough for a glint's halo."""
    return scipy.ndimage.grey_opening(image, (rows, GLINT_PX))


def has_glints(light: np.ndarray, over_white: float = GLINT_OVER_WHITE) -> bool:
    """Whether an image, less its dark level, has points that would starve the rest of it."""
    pairs = np.minimum(light[:, 1:], light[:, :-1])  # a hot pixel stands alone
    peak = pairs.max(initial=0)
    # Most frames have too many pixels near their peak, and so are spared the filter.
    if min(light.shape) < 32 or np.mean(pairs > peak / over_white) > 0.15:
        return False
    broad = broad_light(scipy.ndimage.uniform_filter(light, 2), GLINT_PX)
    # The halos of very bright glints are broad too, but they cover little of the field.
    white = max(np.quantile(broad, 0.98), broad.max() / _HALO_OVER_WHITE)
    usual = np.quantile(scipy.ndimage.uniform_filter(light, GLINT_PX)[::2, ::2], 0.7)
    return bool(peak > over_white * white > 0 and usual > _LEAST_USUAL_SHARE * white)


def peak_beside_glints(light: np.ndarray) -> float:
    """About the highest value of an image, less its dark level, apart from glints and streaks."""
    return _PEAK_OVER_BROAD * float(broad_light(light).max())
