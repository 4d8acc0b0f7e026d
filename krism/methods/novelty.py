"""Whether a scene holds a material that an earlier cube did not."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from krism.frames import Frame
from krism.methods.belief import UNEXPLORED, Belief
from krism.methods.detail import detail_responses
from krism.methods.masks import binned
from krism.optics import Optics
from krism.physics.noise import bridged

BINNING = 4
# A mixture of the images is new if it has this many times the power that was foreseen.
NEW_ABOVE = 2.5
# So is a block of pixels that lies this many standard deviations from what was foreseen.
STRANGE_SIGMAS = 15.0
# Blur differs between the images, and so puts this share of their variation in any mixture.
BLUR_SHARE = 0.002
# The share by which a calibrated model may miss the mean spectrum.
SPECTRUM_SHARE = 0.001
# Diffraction adds more: (frequency across the columns in cycles a pixel, share of the power).
DIFFRACTED = ((0.01, 0.02), (0.03, 0.02), (0.08, 0.01))


def is_new(belief: Belief, frames: Sequence[Frame], optics: Optics) -> bool:
    """Whether the mean spectrum, which is the first frame, or the images defy the belief."""
    return (
        max(_of_spectrum(belief, frames[0], optics), _of_images(belief, frames[1:], optics))
        > NEW_ABOVE
    )


def _of_spectrum(belief: Belief, spectrum: Frame, optics: Optics) -> float:
    """The power of the part that no mixture of the believed spectra gives, over what is allowed."""
    values, variance = bridged(spectrum.values, spectrum.variance)
    rainbows = optics.spectral_blur * optics.mask_colours[0] @ belief.factors[:-UNEXPLORED].T
    misfit = values - rainbows @ np.linalg.lstsq(rainbows, values)[0]
    return float(misfit @ misfit / (variance.sum() + SPECTRUM_SHARE**2 * values @ values or 1.0))


def _of_images(belief: Belief, images: Sequence[Frame], optics: Optics) -> float:
    """The most by which any mixture of the images exceeds its foreseen power, as a ratio."""
    if len(images) < 2:
        return 0.0
    stack, deviations = zip(*(binned(frame, BINNING) for frame in images), strict=True)
    flat = np.reshape(stack, (len(images), -1))
    found = flat @ flat.T / flat.shape[1]
    codes = np.stack([frame.pattern for frame in images])
    frequencies, shares = np.transpose(DIFFRACTED)
    responses = detail_responses(optics, codes, belief.factors, [0, *frequencies])
    responses /= np.array(deviations)[:, None]
    clear = responses[0].real
    # The lamp's flicker scales whole images, which the means would take for a new colour.
    means = flat.mean(axis=1)
    found -= np.outer(means, means)
    foreseen = clear @ clear.T
    for change, share in zip(responses[1:] - clear, shares, strict=True):
        foreseen += share * (change @ change.conj().T).real
    foreseen += np.diag(1 + (BLUR_SHARE**2 + optics.flicker**2) * np.diag(found))
    powers, axes = linalg.eigh(found, foreseen)
    distances = np.sum((axes.T @ (flat - means[:, None])) ** 2, axis=0)
    return float(max(powers[-1], NEW_ABOVE * distances.max() / STRANGE_SIGMAS**2))
