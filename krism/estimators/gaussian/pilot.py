"""A first look at the scene, to learn what diffraction by the codes added to each image.

That light fills the faint channels, which then say little about the scene's own components. The
spectra are free of it, so here they alone choose the components.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from krism.estimators.gaussian.basis import scene_covariance, to_bands
from krism.estimators.gaussian.borders import Border, likeliest_border
from krism.estimators.gaussian.channels import Channels, principal_channels
from krism.estimators.gaussian.pixel_gains import allow_for_pixel_gains
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.solve import ROUGH, Deblurring
from krism.estimators.gaussian.spectra import Spectra
from krism.estimators.gaussian.whitening import Whitened

# It follows the components that have this share of the first one's power, and one more, within
# these limits. Fainter ones would add more error than they explain.
STRONG, COMPONENTS = 2e-3, (6, 24)
# Until it is modelled, diffraction is noise of about this share of the images.
DIFFRACTED_SHARE = 0.03
# Diffraction moves light only along the rows, so a large image is looked at with half as many.
PAIRED_FROM_ROWS = 256


@dataclass(frozen=True, eq=False)
class Pilot:
    """What the first look found.

    Attributes:
        diffracted: (frames, rows, columns) what diffraction added to each whitened image.
        border: What lies outside the field.
        evidence: How much simpler the images are without it, in log determinant of their moments.
    """

    diffracted: np.ndarray
    border: Border
    evidence: float


def look(
    images: Whitened, responses: Responses, spectra: Spectra, borders: Sequence[Border]
) -> Pilot:
    """Predict what diffraction added to each image, under `responses` that model it."""
    covariance = scene_covariance(spectra)
    powers, axes = np.linalg.eigh(covariance)
    count = int(np.clip(np.sum(powers > STRONG * powers[-1]) + 1, *COMPONENTS))
    channels = principal_channels(images, responses.weights, count * 3 // 2)
    channels = allow_for_pixel_gains(channels, responses, spectra)
    weights = channels.axes @ responses.weights
    mixing = responses.mixing(channels.axes, to_bands(weights, covariance))
    border = likeliest_border(channels, responses.modes, mixing, borders)

    modes, rows = responses.modes, images.values.shape[1]
    is_paired = rows >= PAIRED_FROM_ROWS
    if is_paired:
        channels, modes = _with_rows_paired(channels), modes.with_rows_paired()
    brightness = np.mean(channels.images[0] ** 2, dtype=float)
    powers = powers * brightness / (weights[0] @ covariance @ weights[0])
    factors = (axes * np.sqrt(np.maximum(powers, 0))).T[::-1][:count]
    seen = weights @ factors.T
    noise = 1 + DIFFRACTED_SHARE**2 * brightness
    unmixing = np.linalg.solve(seen.T @ seen + noise * np.eye(len(factors)), seen.T)
    start = np.tensordot(unmixing.astype(channels.images.dtype), channels.images, axes=1)
    deblurring = Deblurring(channels, modes, border, start, np.ones(len(factors)))
    deblurring.solve(responses.mixing(channels.axes, factors), ROUGH)

    changes = responses.mixing(np.eye(len(images.frames)), factors)
    changes[..., : len(responses.modes.kernels)] = 0
    diffracted = deblurring.blurred(changes)
    if is_paired:
        diffracted = diffracted.repeat(2, axis=1)[:, :rows]
    some = slice(None, None, 1 + rows // PAIRED_FROM_ROWS)
    seen = images.values[:, some]
    return Pilot(diffracted, border, _volume(seen) - _volume(seen - diffracted[:, some]))


def _with_rows_paired(channels: Channels) -> Channels:
    images, known = channels.images, channels.known
    if len(known) % 2:
        images, known = (
            np.pad(images, ((0, 0), (0, 1), (0, 0)), "edge"),
            np.vstack([known, known[-1]]),
        )
    return replace(
        channels, images=(images[:, ::2] + images[:, 1::2]) / 2, known=known[::2] & known[1::2]
    )


def _volume(images: np.ndarray) -> float:
    """The log-determinant of whitened images' moments: the lower their rank, the smaller."""
    flat = images.reshape(len(images), -1)
    powers = np.linalg.eigvalsh(flat @ flat.T) / flat.shape[1]
    return float(np.log1p(np.maximum(powers, 0)).sum())
