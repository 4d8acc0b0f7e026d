"""The codes that best tell a library's materials apart, whatever a pixel's brightness."""

import numpy as np
from scipy import ndimage

from krism.model.optics import Optics
from krism.questions.asking import least_level
from krism.questions.library import Library
from krism.questions.sharpening import departures

# A code is white or dim in each of so many parts of the rainbow.
PARTS = 32
ROUNDS = 4
# What the codes are planned for: a well and a read noise in electrons, the share of the well that
# an ordinary pixel fills, and the factor by which deblurring raises the noise.
WELL_E, READ_E, FILL, DEBLURRING = 1e4, 10.0, 0.3, 3.0
# The RMS share by which a material's light is expected to differ from the library's spectrum.
SLACK = 0.01
# Spare frames are aimed at made-up strangers, which differ from a material by this share.
STRANGERS, STRANGENESS = 160, 0.1


def best_codes(library: Library, optics: Optics, count: int) -> np.ndarray:
    """(count, S) codes. Each in turn takes the one change, of a run of parts, that helps most."""
    parts = min(PARTS, optics.samples)
    owner = np.arange(optics.samples) * parts // optics.samples
    dim = least_level(optics)
    singles = np.vstack([np.zeros(optics.samples), owner == np.arange(parts)[:, None]])
    dark, *lit = optics.band_weights(np.maximum(singles, dim))
    added = np.array(lit) - dark

    rng, spectra = np.random.default_rng(0), library.spectra
    parents = np.arange(STRANGERS) % len(spectra)
    ways = departures(optics.bands)
    changes = rng.standard_normal((STRANGERS, len(ways))) @ ways
    changes *= STRANGENESS / np.sqrt(np.mean(changes**2, axis=1, keepdims=True))
    contrast = _Contrast(library, optics, spectra[parents] * np.exp(changes))
    first, second = np.triu_indices(len(spectra), 1)
    worth = np.r_[np.ones(len(first)), np.full(STRANGERS, 1 / STRANGERS)]
    pairs = np.r_[first, parents], np.r_[second, len(spectra) + np.arange(STRANGERS)]

    places = np.arange(parts)
    starts, stops = np.triu_indices(parts)
    runs = (places >= starts[:, None]) & (places <= stops[:, None])
    light = added @ contrast.mean
    chosen = np.abs((places + 0.5) * count / parts - np.arange(count)[:, None] - 0.5) <= 1
    chosen[np.arange(count), np.arange(count) * parts // count] = True
    for index in np.tile(np.arange(count), ROUNDS):
        offered = np.vstack([chosen[index] | runs, chosen[index] & ~runs, runs, ~runs])
        offered = offered[offered.any(axis=1)]
        codes = np.vstack([np.delete(chosen, index, axis=0), offered])
        # Detail passes only where the pupil is open on both sides of a shift.
        amplitude = np.sqrt(np.maximum(codes, dim))
        shifted = amplitude * ndimage.correlate1d(amplitude, [0.5, 0, 0, 0, 0.5], mode="nearest")
        sharpness = (shifted @ light) / (amplitude**2 @ light + 1e-30) if dim else 1.0
        apart = contrast.apart(dark + codes @ added, np.clip(sharpness, 0.01, 1), count - 1, *pairs)
        chosen[index] = offered[np.argmin(1 / (apart + 0.01) @ worth)]
    return np.maximum(chosen[:, owner], dim)


def separations(library: Library, optics: Optics, weights: np.ndarray) -> np.ndarray:
    """How many deviations of one pixel's noise lie between each pair, as `triu_indices` lists them.

    `weights` (K, B) are those of the bands in each frame.
    """
    contrast = _Contrast(library, optics, np.empty((0, optics.bands)))
    pairs = np.triu_indices(len(library.names), 1)
    return np.sqrt(contrast.apart(weights, 1.0, len(weights) - 1, *pairs)[0])


class _Contrast:
    def __init__(self, library: Library, optics: Optics, strangers: np.ndarray) -> None:
        white = optics.spectral_blur.sum(axis=0)
        spectra, self._known = np.vstack([library.spectra, strangers]), len(library.names)
        light = np.maximum(spectra @ white, 1e-30)[:, None]
        self._spectra = spectra / light
        self.mean = self._spectra[: self._known].mean(axis=0)
        scatter = (library.scatter / light[: self._known, None]).reshape(-1, optics.bands)
        slack = SLACK * departures(optics.bands) * self.mean
        self._variations = np.vstack([slack, scatter / np.sqrt(self._known)])
        self._flicker = optics.flicker

    def apart(
        self,
        weights: np.ndarray,
        sharpness: np.ndarray | float,
        fixed: int,
        first: np.ndarray,
        second: np.ndarray,
    ) -> np.ndarray:
        """(codes, pairs) the squared separations under the first `fixed` codes and each other."""
        seen, varied = weights @ self._spectra.T, weights @ self._variations.T
        mean = weights @ self.mean
        # The exposure follows the brightest material, but not down to any dimness.
        full = np.maximum(seen[:, : self._known].max(axis=1), 1 / 8) / FILL
        noise = np.abs(mean) * full / WELL_E + (full * READ_E / WELL_E) ** 2
        noise = noise * (DEBLURRING / sharpness) ** 2 + (self._flicker * mean) ** 2
        root = np.linalg.cholesky(varied[:fixed] @ varied[:fixed].T + np.diag(noise[:fixed]))
        old, told = (np.linalg.solve(root, one[:fixed]) for one in (seen, varied))
        shared = varied[fixed:] @ told.T
        unexplained = noise[fixed:] + np.sum(varied[fixed:] ** 2, 1) - np.sum(shared**2, 1)
        new = (seen[fixed:] - shared @ old) / np.sqrt(unexplained)[:, None]
        lengths = np.sum(old**2, axis=0) + new**2
        one, other = lengths[:, first], lengths[:, second]
        overlap = np.sum(old[:, first] * old[:, second], axis=0) + new[:, first] * new[:, second]
        return np.maximum(one * other - overlap**2, 0) / ((one + other) / 2 + 1e-30)
