"""Frames as parts without colour would have given them, for estimators that assume such parts.

The paper's recipe and its rivals take each frame for a product with one matrix. `Optics` says how
a real panel and real rotators depart from that, and here the departure is solved for and removed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from krism.model.blur import SpectralInverse
from krism.model.frames import Frame
from krism.model.noise import bridged, fill_unknown
from krism.model.optics import Optics

_RIDGE = 1e-7
# A band's picture is a mixture of the run's images, plus this share of something coarse and new.
_UNSEEN = 0.02
_CELLS = 1000
_MOST_IMAGES = 24


def achromatic(frames: Sequence[Frame], optics: Optics) -> list[Frame]:
    """The frames, changed so that `optics.spectral_blur` alone relates them to the scene.

    An image keeps its values, and gets the code that has its true band weights. A spectrum keeps
    its mask, and loses what the colour of that mask and of its path added.
    """
    frames = list(frames)
    if optics.panel is None and optics.spectrum_gain is None:
        return frames
    blur = optics.spectral_blur
    lengths = np.maximum(np.linalg.norm(blur, axis=0), 1e-6 * np.abs(blur).max())
    to_bands = SpectralInverse(blur, power=_RIDGE * lengths**2)(np.eye(optics.samples)).T

    images = [frame for frame in frames if frame.product == "image"]
    spectra = [frame for frame in frames if frame.product == "spectrum"]
    tints = iter(_tints(spectra, images, optics, to_bands) @ blur.T if spectra else ())
    for index, frame in enumerate(frames):
        if frame.product == "image":
            code = frame.pattern + (optics.band_weights(frame) - frame.pattern @ blur) @ to_bands
            frames[index] = replace(frame, pattern=code, colour_terms=None)
        else:
            frames[index] = replace(frame, values=frame.values - next(tints), colour_terms=None)
    return frames


def _tints(
    spectra: Sequence[Frame], images: Sequence[Frame], optics: Optics, to_bands: np.ndarray
) -> np.ndarray:
    """(spectra, B): what colour added to each spectrum, in each band.

    In one band the spectra are sums of that band's picture under known masks. The picture that
    best explains them gives its sums under the masks without colour.
    """
    measured = np.array([to_bands @ bridged(f.values, f.variance)[0] for f in spectra])
    sums = _sums_over_pictures(spectra, images, optics)
    grams = np.einsum("ikp,jlp->klij", sums, sums, optimize=True)
    tints = np.empty_like(measured)
    for band, colours in enumerate(optics.mask_colours.T):
        across = np.tensordot(grams, colours, axes=(1, 0))
        gram = np.tensordot(colours, across, axes=1)
        ridge = (_RIDGE * np.diag(gram).mean() + 1e-300) * np.eye(len(gram))
        amounts = np.linalg.solve(gram + ridge, measured[:, band])
        plain = across[0] @ amounts + ridge @ amounts / colours[0]
        tints[:, band] = measured[:, band] - plain
    return tints


def _sums_over_pictures(
    spectra: Sequence[Frame], images: Sequence[Frame], optics: Optics
) -> np.ndarray:
    """(spectra, terms, pictures): each mask's terms, summed over what a band may look like."""
    filled = [fill_unknown(f.values, f.variance)[0].ravel() for f in images[:_MOST_IMAGES]]
    pixels = math.prod(optics.shape)
    pictures = np.array(filled or [np.ones(pixels)], dtype=np.float32)
    pictures /= np.maximum(np.linalg.norm(pictures, axis=1, keepdims=True), 1e-30)
    side = max(math.isqrt(pixels // _CELLS), 1)
    starts = [np.arange(0, size, side) for size in optics.shape]
    unseen = (_UNSEEN * len(pictures) ** 0.5 if filled else 1.0) / pixels**0.5
    sums = []
    for frame in spectra:
        terms = optics.mask_terms(frame).astype(np.float32)
        cells = np.add.reduceat(np.add.reduceat(terms, starts[0], axis=1), starts[1], axis=2)
        by_picture = terms.reshape(len(terms), -1) @ pictures.T
        sums.append(np.hstack([by_picture, unseen * cells.reshape(len(terms), -1)]))
    return np.array(sums, dtype=float)
