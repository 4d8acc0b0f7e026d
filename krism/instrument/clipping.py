"""Saturation, which a camera may reach below its highest count."""

import numpy as np

from krism.instrument.sensor import Sensor

# Chance seldom gives a frame's brightest value to this many pixels: near the top, and below it.
_FEWEST_NEAR_TOP, _FEWEST = 4, 30
_NEAR_TOP = 0.9
_LOWEST_CEILING = 0.1
_PILE_OVER_SLOPE = 3
# With less noise than this, an even patch of the scene piles up too.
_LEAST_NOISE_COUNTS = 3.0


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
