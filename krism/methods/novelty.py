"""Whether a scene holds a material that an earlier cube did not."""

from collections.abc import Sequence

import numpy as np
import scipy

from krism.cube.factors import Factors
from krism.methods.belief import UNEXPLORED, Belief
from krism.methods.detail import detail_responses
from krism.methods.handover import earlier_factors
from krism.methods.masks import binned
from krism.model.frames import Frame
from krism.model.noise import bridged
from krism.model.optics import Optics

BINNING = 4
# A mixture of the images is new if it has this many times the power that was foreseen.
NEW_ABOVE = 2.5
# It must also exceed this many times what the earlier run showed, which varies by a tenth.
USUAL_MARGIN = 1.25
# A block of pixels is new if it lies this many standard deviations from what was foreseen.
STRANGE_SIGMAS = 15.0
# Blur differs between the images, and so puts this share of their variation in any mixture.
BLUR_SHARE = 0.002
# The blur grows with wavelength, and so tints about this share of the light.
TINT_SHARE = 0.1
# The share by which a calibrated model may miss the mean spectrum. On the realistic bench, whose
# lamp and sensor wander, an unchanged scene repeats only to the second.
SPECTRUM_SHARE, REAL_SPECTRUM_SHARE = 0.001, 0.002
# Diffraction adds more: (frequency across the columns in cycles a pixel, share of the power).
DIFFRACTED = ((0.01, 0.02), (0.03, 0.02), (0.08, 0.01))
# As many images as a following run takes, and the least mean of a mask that counts as open.
_IMAGES, _OPEN = 11, 0.9


def is_new(belief: Belief, frames: Sequence[Frame], optics: Optics, usual: Sequence[float]) -> bool:
    """Whether the frames defy the belief by more than the earlier run's defied their own cube.

    On real parts no cube explains its frames to their noise, so noise alone is no yardstick.
    """
    limits = np.maximum(NEW_ABOVE, USUAL_MARGIN * np.array(usual) + NEW_ABOVE - 1)
    found = _of_spectrum(belief, frames[0], optics), _of_images(belief, frames[1:], optics)
    return bool(np.any(found > limits))


def own_misfits(cube: Factors, frames: Sequence[Frame], optics: Optics) -> list[float]:
    """How far a run's mean spectrum and its images defy its own cube: the next run's yardstick."""
    first = frames[0]
    if first.product != "spectrum" or first.pattern.mean() < _OPEN or not cube.singular_values[0]:
        return [0.0, 0.0]
    belief = Belief.from_spectra([first], optics).with_earlier(earlier_factors(cube, optics))
    # The images' misfit depends on their codes, and only a following run has those of the next.
    images = [] if first.start is None else [f for f in frames if f.product == "image"]
    found = _of_spectrum(belief, first, optics), _of_images(belief, images[:_IMAGES], optics)
    return np.round(found, 2).tolist()


def _of_spectrum(belief: Belief, spectrum: Frame, optics: Optics) -> float:
    """The power of the part that no mixture of the believed spectra gives, over what is allowed."""
    values, variance = bridged(spectrum.values, spectrum.variance)
    rainbows = optics.spectral_blur * optics.mask_colours[0] @ belief.factors[:-UNEXPLORED].T
    misfit = values - rainbows @ np.linalg.lstsq(rainbows, values)[0]
    share = REAL_SPECTRUM_SHARE if optics.flicker else SPECTRUM_SHARE
    return float(misfit @ misfit / (variance.sum() + share**2 * values @ values or 1.0))


def _of_images(belief: Belief, images: Sequence[Frame], optics: Optics) -> float:
    """The most by which any mixture of the images exceeds its foreseen power, as a ratio."""
    if len(images) < 2:
        return 0.0
    stack, deviations = zip(*(binned(frame, BINNING) for frame in images), strict=True)
    flat = np.reshape(stack, (len(images), -1))
    found = flat @ flat.T / flat.shape[1]
    codes = np.stack([frame.pattern for frame in images])
    frequencies, shares = np.transpose(DIFFRACTED)
    tints = TINT_SHARE * (optics.wavelengths_nm / optics.wavelengths_nm.mean() - 1)
    factors = np.vstack([belief.factors, belief.factors * tints])
    responses = detail_responses(optics, codes, factors, [0, *frequencies])
    responses /= np.array(deviations)[:, None]
    clear = responses[0].real
    # The lamp's flicker scales whole images, which the means would take for a new colour.
    means = flat.mean(axis=1)
    found -= np.outer(means, means)
    foreseen = clear @ clear.T
    for change, share in zip(responses[1:] - clear, shares, strict=True):
        foreseen += share * (change @ change.conj().T).real
    # One run's flicker is a single mixture of the images, which holds the power of them all.
    foreseen += np.diag(1 + (BLUR_SHARE**2 + len(images) * optics.flicker**2) * np.diag(found))
    powers, axes = scipy.linalg.eigh(found, foreseen)
    distances = np.sum((axes.T @ (flat - means[:, None])) ** 2, axis=0)
    return float(max(powers[-1], NEW_ABOVE * distances.max() / STRANGE_SIGMAS**2))
