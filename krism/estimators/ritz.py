"""The paper's recipe: Ritz vectors from the Lanczos products, each deconvolved alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.deconvolution.components import Components, Recipe
from krism.estimators.achromatic import achromatic
from krism.estimators.sketch import Side, fit_components, row_space
from krism.model.frames import Frame
from krism.model.optics import Optics

DEFAULT_RANK = 4
_HALF_CODE_COSINE = 0.99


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
    return Recipe.of(options).cube(ritz_components(frames, optics, rank or DEFAULT_RANK), optics)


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
