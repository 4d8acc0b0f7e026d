"""The paper's recipe and its rival: a low-rank matrix from a few products on each side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.deconvolution.recipe import Components, Recipe
from krism.estimators.achromatic import achromatic
from krism.methods.signed import signed_products
from krism.model.frames import Frame, Product
from krism.model.noise import fill_unknown, unknown
from krism.model.optics import Optics

DEFAULT_RANK = 4
IGNORES_DIFFRACTION = (
    "this estimator ignores diffraction by the codes, which blurs edges and costs about 2 dB: "
    'the estimator "gaussian" allows for it'
)
_HALF_CODE_COSINE = 0.99
_ROUNDING = 1e-7
# A spectral direction that the codes meet at a smaller cosine counts as not imaged.
_LEAST_COSINE = 1e-3


def ritz(
    frames: Sequence[Frame], optics: Optics, *, rank: int | None = None, **options: Any
) -> LowRankCube:
    """Subtract each pair of frames, cut the Ritz vectors to `rank`, and deconvolve each.

    Args:
        frames: A Lanczos run's frames.
        optics: The instrument.
        rank: The components to keep; 4 by default.
        **options: spectral, spatial, spectral_weight (or eta), spatial_weight, iterations and
            border, as `deconvolve_spectrum` and `deconvolve_image` take them.

    Returns:
        The cube.
    """
    recipe = Recipe.of(options)
    return _as_published(
        recipe, ritz_components(frames, optics, rank or DEFAULT_RANK), frames, optics
    )


def _as_published(
    recipe: Recipe, blurred: Components, frames: Sequence[Frame], optics: Optics
) -> LowRankCube:
    """Under one PSF for every frame, with a warning unless the codes are known not to change it."""
    cube = recipe.cube(blurred, optics)
    if optics.pupil is None or frames[0].diffracts is False:
        return cube
    return replace(cube, warnings=(*cube.warnings, IGNORES_DIFFRACTION))


def ritz_components(frames: Sequence[Frame], optics: Optics, rank: int) -> Components:
    """The Ritz vectors of the blurred cube.

    In exact arithmetic this is the SVD of Lanczos's bidiagonal matrix. Fitting to the patterns
    that were really shown also allows for the panel's rounding, and for a run that was cut short.
    """
    if _ends_on_half_a_code(frames, optics):
        frames = frames[:-1]
    frames = achromatic(frames, optics)
    images, spectra = Side.of(frames, "image", optics), Side.of(frames, "spectrum", optics)
    return fit_components(images, spectra, row_space(spectra.values), rank, optics)


def _ends_on_half_a_code(frames: Sequence[Frame], optics: Optics) -> bool:
    """One sign of a code lies outside the span of the spectra, and would spoil the fit."""
    if [frame.product for frame in frames[-2:]] != ["spectrum", "image"]:
        return False
    spectra, code = Side.of(frames, "spectrum", optics).values, frames[-1].pattern
    basis = row_space(spectra) @ spectra
    is_outside = np.linalg.norm(basis @ code) < _HALF_CODE_COSINE * np.linalg.norm(code)
    return len(basis) > 1 and bool(is_outside)


def rowcol(
    frames: Sequence[Frame], optics: Optics, *, rank: int | None = None, **options: Any
) -> LowRankCube:
    """The spectra give the leading directions, and the images each pixel's share of them.

    Args:
        frames: Images and spectra under any patterns.
        optics: The instrument.
        rank: The components to keep; 4 by default.
        **options: Those of `ritz`.

    Returns:
        The cube.
    """
    recipe, rank = Recipe.of(options), rank or DEFAULT_RANK
    frames = achromatic(frames, optics)
    images, spectra = Side.of(frames, "image", optics), Side.of(frames, "spectrum", optics)
    to_basis = row_space(spectra.values)[: min(rank, len(images.values) or rank)]
    blurred = fit_components(images, spectra, to_basis, rank, optics)
    return _as_published(recipe, blurred, frames, optics)


@dataclass(frozen=True, eq=False, repr=False)
class Side:
    """The signed products of one kind, flattened to a row each. Unknown values are filled in."""

    patterns: np.ndarray
    values: np.ndarray
    noise_powers: np.ndarray
    variances: list[np.ndarray]

    @classmethod
    def of(cls, frames: Sequence[Frame], product: Product, optics: Optics) -> "Side":
        """Each product is scaled to a pattern of unit length."""
        products = signed_products(f for f in frames if f.product == product and f.weight)
        products = [
            p for p in products if p.vector.any() and not unknown(p.values, p.variance).all()
        ]
        patterns = np.zeros((len(products), np.prod(optics.pattern_shape(product))))
        values = np.zeros((len(products), np.prod(optics.values_shape(product))))
        noise_powers, variances = np.zeros(len(products)), []
        for index, taken in enumerate(products):
            length = np.linalg.norm(taken.vector)
            variances.append(np.minimum(taken.variance / length**2, 1e200))
            filled, noise_powers[index] = fill_unknown(taken.values / length, variances[-1])
            patterns[index], values[index] = taken.vector.ravel() / length, filled.ravel()
        return cls(patterns, values, noise_powers, variances)


def row_space(rows: np.ndarray) -> np.ndarray:
    """The combinations of the rows that are orthonormal, strongest first, down to rounding."""
    if not rows.any():
        return np.zeros((0, len(rows)))
    mixing, lengths, _ = np.linalg.svd(rows, full_matrices=False)
    kept = lengths > _ROUNDING * lengths[0]
    return (mixing[:, kept] / lengths[kept]).T


def fit_components(
    images: Side, spectra: Side, to_basis: np.ndarray, rank: int, optics: Optics
) -> Components:
    """The leading singular vectors of the blurred cube, given the span of its spectra.

    to_basis: the combinations of the measured spectra that are an orthonormal basis of that span.
    """
    basis = to_basis @ spectra.values
    variances = np.reshape(spectra.variances, (-1, optics.samples))
    if not len(basis):  # without a spectrum, the codes are the only directions known
        basis = row_space(images.patterns) @ images.patterns
        basis = basis if len(basis) else np.eye(1, optics.samples)
        to_basis = np.zeros((len(basis), len(variances)))

    seen = images.patterns @ basis.T
    from_images = np.linalg.pinv(seen, _LEAST_COSINE)
    coefficients = from_images @ images.values
    # Where a run ends on a spectrum, only the masks tell how its new direction is spread.
    unseen = np.eye(len(basis)) - from_images @ seen
    if np.trace(unseen) > 0.5:
        masks_gram = spectra.patterns @ spectra.patterns.T
        amounts = unseen @ basis @ spectra.values.T @ np.linalg.pinv(masks_gram, _ROUNDING)
        coefficients += amounts @ spectra.patterns

    powers, rotation = np.linalg.eigh(coefficients @ coefficients.T)
    count = np.clip(np.count_nonzero(powers > _ROUNDING**2 * powers[-1]), 1, rank)
    rotation = rotation.T[::-1][:count]
    rotation *= np.where(rotation @ basis.sum(axis=1) < 0, -1, 1)[:, None]
    return Components(
        images=(rotation @ coefficients).reshape(count, *optics.shape),
        noise_powers=(rotation @ from_images) ** 2 @ images.noise_powers,
        spectra=rotation @ basis,
        variances=(rotation @ to_basis) ** 2 @ variances,
    )


def above_noise(
    matrix: np.ndarray, noise_power: float, most: int, unevenness: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors (as rows) that white noise cannot explain, and their variances.

    The strongest is always kept, and each has a positive sum.
    unevenness: the mean square of the columns' noise powers, over the square of their mean.
    """
    height, length = matrix.shape
    energies, vectors = np.linalg.eigh(matrix @ matrix.T)
    energies, vectors = energies[::-1], vectors.T[::-1]
    # The Marchenko-Pastur edge, with a margin.
    edge = 1.05 * noise_power * (np.sqrt(length) + np.sqrt(height * unevenness)) ** 2
    count = np.clip(np.count_nonzero(energies > max(edge, _ROUNDING**2 * energies[0])), 1, most)
    energies, vectors = np.maximum(energies[:count], edge or 1e-100), vectors[:count]
    variances = noise_power * energies / (energies - noise_power * length) ** 2
    signs = np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)
    return signs * vectors, np.outer(variances, np.ones(height))
