"""What a frame's variance says about which of its values are known, and guesses for the rest."""

import numpy as np
import scipy  # it loads scipy.ndimage on first use, so that a run need not wait for that to start


def unknown(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """True where the variance marks a value as unknown, as it does a hot or a clipped pixel.

    Such a variance is far above the frame's usual one, and its root rivals the brightest signal.
    A bright spot on black passes only the first test, and a dark frame only the second.
    """
    variance = np.asarray(variance)
    sample = variance.ravel()[:: 2 * (variance.size // 8000) + 1]
    usual = float(np.quantile(sample, 0.5, method="lower"))
    if variance.max() <= 1e3 * usual and usual <= 1e8 * float(np.max(values)) ** 2:
        return np.zeros(variance.shape, dtype=bool)
    power = np.square(values, dtype=float)
    hopeless = variance > (1e8 * power.max() or 1e20)
    suspect = hopeless | ((variance > 1e3 * usual) & (variance > 0.01 * power))
    return hopeless | (suspect & (variance > 0.01 * power.max(where=~suspect, initial=0.0)))


def bridged(values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line's values and variance, interpolated where unknown. Zeros if nothing is known."""
    known = np.flatnonzero(~unknown(values, variance))
    if not len(known):
        return np.zeros(len(values)), np.zeros(len(values))
    places = np.arange(len(values))
    return np.interp(places, known, values[known]), np.interp(places, known, variance[known])


def fill_unknown(values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, float]:
    """The values with each unknown one guessed from its neighbours; and their mean variance."""
    missing = unknown(values, variance)
    if missing.all():
        return np.zeros_like(values), 0.0
    if not missing.any():
        return values, float(variance.mean())
    nearest = scipy.ndimage.distance_transform_edt(
        missing, return_distances=False, return_indices=True
    )
    filled = values[tuple(nearest)]
    around = scipy.ndimage.uniform_filter(filled, 3, mode="nearest")
    return np.where(missing, around, filled), float(variance[~missing].mean())
