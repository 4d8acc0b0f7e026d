"""What a frame's variance says about which of its values are known."""

import numpy as np

# No photon count raises a variance this far above that of a frame's bright parts.
UNKNOWN_RATIO = 1e4


def unknown(variance: np.ndarray) -> np.ndarray:
    """True at the values, such as hot and clipped pixels, whose variance marks them as unknown."""
    sample = variance.ravel()[:: max(1, variance.size // 4001)]
    return variance > UNKNOWN_RATIO * np.quantile(sample, 0.9, method="lower") * 100
