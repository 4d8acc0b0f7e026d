"""Differences of gain between pixels that calibration left, taken as noise.

They repeat in every image, so they would pass for the scene's detail and be sharpened. But the PSF
changes with wavelength, and so gives real detail a tint that changes from one spatial frequency to
the next. That of gains does not. This holds whatever the scene's own power is at each frequency.
"""

from dataclasses import replace

import numpy as np

from krism.estimators.gaussian.basis import first_guess
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.prior import Cells, to_cosines
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.spectra import Spectra
from krism.model.blur import PsfModes

CHANNELS = 4
# In cycles a pixel. Coarser detail is nearly all the scene's.
FINE_DETAIL = 0.2
# Gains are believed if they are this large, and leave no more than this share of the misfit.
LEAST_RMS, MOST_LEFT = 0.004, 0.92
# A small image can mimic them by chance, so that share falls by this over its side in pixels.
CHANCE_PX, LEAST_SIDE_PX = 12.0, 48


def allow_for_pixel_gains(channels: Channels, responses: Responses, spectra: Spectra) -> Channels:
    """The channels scaled to unit noise again, if the first shows such gains."""
    count = min(channels.rank, CHANNELS)
    if min(channels.known.shape) < LEAST_SIDE_PX or count < 2:
        return channels
    cells, images = Cells(channels.known.shape), channels.images[:count]
    fine, axes = cells.radii > FINE_DETAIL, channels.axes[:count]
    # The field's edges would spread the scene's power over all frequencies.
    taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in cells.shape))
    tapered = images * (taper / np.sqrt(np.mean(taper**2))).astype(images.dtype)
    moments, counts = cells.moments(to_cosines(tapered))[fine], cells.counts[fine]
    guess = first_guess(replace(channels, rank=count), responses.weights, spectra)
    passed = _passed(cells, responses.modes, responses.mixing(axes, guess))[fine]

    # Gains fill every frequency, so those with the least power set a limit on them.
    tenths = np.array_split(np.argsort(passed[:, 0, 0]), 10)
    most = min(np.average(moments[part, 0, 0], weights=counts[part]) for part in tenths)
    of_gains = np.mean(tapered * tapered[0], axis=(1, 2), dtype=float)
    variances = np.linspace(0, max(most - 1, 0) / of_gains[0], 21)
    misfits = np.array([_misfit(moments, passed, counts, v * of_gains) for v in variances])
    variance = variances[misfits.argmin()]
    most_left = MOST_LEFT - CHANCE_PX / np.sqrt(channels.known.size)
    if variance < LEAST_RMS**2 or misfits.min() >= most_left * misfits[0]:
        return channels
    scales = 1 / np.sqrt(1 + variance * np.mean(channels.images**2, axis=(1, 2), dtype=float))
    return replace(
        channels,
        images=channels.images * scales.astype(channels.images.dtype)[:, None, None],
        axes=channels.axes * scales[:, None],
        gain_variance=float(variance),
    )


def _passed(cells: Cells, modes: PsfModes, mixing: np.ndarray) -> np.ndarray:
    """In each cell, the transfer from each sharp channel to each measured one, times the first."""
    rows, columns = cells.frequencies
    spread = np.maximum(cells.widths[1], 8) / (2 * cells.shape[1])
    # The PSF's transfer changes within a cell, and the taper mixes neighbouring frequencies.
    transfers = [modes.transfers(rows, columns + place * spread / 3) for place in (-1, 0, 1)]
    matrices = np.tensordot(transfers, mixing, axes=(1, 2))
    return np.mean((matrices * matrices[..., :1, :1].conj()).real, axis=0)


def _misfit(
    moments: np.ndarray, passed: np.ndarray, counts: np.ndarray, of_gains: np.ndarray
) -> float:
    """How far the tints are from the PSF's, if gains add (K,) to the first channel's moments."""
    scene, tints = moments[:, 0] - of_gains, passed[:, 1:] / (passed[:, :1, :1] + 1e-12)
    powers = np.diagonal(moments, 0, 1, 2)
    weights = np.sqrt(counts[:, None] / (powers[:, :1] * powers[:, 1:] + 1e-12))
    foreseen = tints * (np.maximum(scene[:, :1] - 1, 0) * weights)[..., None]
    left = (scene[:, 1:] * weights - foreseen[..., 0]).ravel()
    # The scene's detail may have a colour of its own, which is the same at all frequencies.
    colours = foreseen[..., 1:].reshape(len(left), -1)
    return float(np.sum((left - colours @ np.linalg.lstsq(colours, left)[0]) ** 2))
