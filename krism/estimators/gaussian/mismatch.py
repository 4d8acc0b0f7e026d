"""How far the images and the spectra disagree: the error of the model, as opposed to noise.

A code's sum over a spectrum and a mask's sum over an image are the same number, measured twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krism.estimators.gaussian.whitening import Whitened
from krism.frames import Frame


@dataclass(frozen=True)
class Mismatch:
    """gain: of the spectra over the images. spread: the relative RMS difference that is left."""

    gain: float = 1.0
    spread: float = 0.0

    @property
    def fault(self) -> float:
        """The relative error of an image. Sums over masks hide most of it."""
        return 3 * self.spread


def measure_mismatch(frames: Sequence[Frame], images: Whitened, spectra: Whitened) -> Mismatch:
    codes = images.mixed_patterns(np.eye(len(images.frames)))
    by_spectra = spectra.values[:, 0] @ codes.T
    noise = spectra.variances[:, 0] @ (codes**2).T
    masks = np.stack([frame.pattern.ravel() for frame in spectra.frames], dtype=float)
    masks /= spectra.deviations[:, None]
    by_images = masks @ images.values.reshape(len(codes), -1).T
    noise += np.einsum("ip,ip->i", masks, masks)[:, None]

    # A mask that was computed from an image has that image's noise in it.
    order = {id(frame): index for index, frame in enumerate(frames)}
    image_at, spectrum_at = ([order[id(f)] for f in side.frames] for side in (images, spectra))
    usable = np.less.outer(spectrum_at, image_at) & (by_images**2 > 100 * noise) & (by_images > 0)
    if not usable.any():
        return Mismatch()
    ratios = by_spectra[usable] / by_images[usable]
    chance = noise[usable] / by_images[usable] ** 2
    weights = 1 / (chance + np.median(chance))
    gain = float(np.average(ratios, weights=weights))
    if not gain > 0.1:
        return Mismatch(1.0, 1.0)
    excess = np.average((ratios / gain - 1) ** 2 - 2 * chance, weights=weights)
    return Mismatch(gain, float(np.sqrt(max(excess, 0))))
