"""The paper's method at its best: its own patterns, and Wiener weights tuned against the truth."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from krism.cube import LowRankCube
from krism.deconvolution.recipe import Recipe, mean_psf
from krism.estimators.sketch import DEFAULT_RANK, ritz_components
from krism.methods.signed import measure_signed
from krism.model.frames import PRODUCTS, Frame, Requests
from krism.model.optics import Optics

SPECTRAL_WEIGHTS = np.logspace(-8, 1, 28)
SPATIAL_WEIGHTS = np.concatenate([[1e-5, 1e-4, 3e-4], np.logspace(-3, 0, 13), [3, 100]])


def paper_lanczos(optics: Optics, *, steps: int = 6, offset: float = 0.0) -> Requests:
    """The patterns as published, whatever the default method does: 22 frames for 6 steps."""
    bases: dict[str, list[np.ndarray]] = {name: [] for name in PRODUCTS}
    vector = np.ones(optics.shape)
    for group in range(2 * steps):
        name = PRODUCTS[1 - group % 2]
        for axis in bases[name] * 2:
            vector = vector - np.vdot(axis, vector) * axis
        bases[name].append(vector / np.linalg.norm(vector))
        result = yield from measure_signed(name, vector, group=group, offset=offset * (group > 1))
        vector = result.values if group else np.maximum(result.values, 0)


def tuned_ritz(
    frames: Sequence[Frame], optics: Optics, truth: np.ndarray, rank: int = DEFAULT_RANK
) -> tuple[LowRankCube, LowRankCube]:
    """Two results with the weights that bring them closest to the truth.

    The first has one spectral and one spatial weight. The second has both for each vector.
    """
    blurred = ritz_components(frames, optics, rank)
    count = len(blurred.images)
    spectra = np.concatenate(
        [
            Recipe("wiener", spectral_weight=w).spectra(blurred, optics.spectral_blur)
            for w in SPECTRAL_WEIGHTS
        ]
    )
    psfs = [mean_psf(optics, truth.mean(axis=(0, 1)))] * count
    images = np.concatenate(
        [
            Recipe(spatial_weight=w).images(blurred.images, blurred.noise_powers, psfs)
            for w in SPATIAL_WEIGHTS
        ]
    )

    # The error of any choice follows from these small tables of inner products.
    flat = images.reshape(len(images), -1)
    with_truth = flat @ truth.reshape(-1, optics.bands) @ spectra.T
    image_gram, spectral_gram = flat @ flat.T, spectra @ spectra.T

    def error(choice: np.ndarray) -> float:
        i, j = choice * count + np.arange(count)
        energy = np.sum(image_gram[np.ix_(i, i)] * spectral_gram[np.ix_(j, j)])
        return float(energy - 2 * with_truth[i, j].sum())

    def result(choice: np.ndarray) -> LowRankCube:
        i, j = choice * count + np.arange(count)
        recipe = Recipe("wiener", "wiener", SPECTRAL_WEIGHTS[choice[1]], SPATIAL_WEIGHTS[choice[0]])
        return recipe.result(images[i], spectra[j], optics)

    pairs = np.array(list(product(range(len(SPATIAL_WEIGHTS)), range(len(SPECTRAL_WEIGHTS)))))
    shared = separate = min((np.tile(pair[:, None], count) for pair in pairs), key=error)
    for vector in 3 * list(range(count)):
        changed = np.arange(count) == vector
        separate = min((np.where(changed, pair[:, None], separate) for pair in pairs), key=error)
    return result(shared), result(separate)
