"""A low-rank cube from random projections of its rows and of its columns."""

from collections.abc import Sequence
from typing import Any

from krism.cube import LowRankCube
from krism.deconvolution.components import Recipe
from krism.estimators.achromatic import achromatic
from krism.estimators.ritz import DEFAULT_RANK
from krism.estimators.sketch import Side, fit_components, row_space
from krism.model.frames import Frame
from krism.model.optics import Optics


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
    return recipe.cube(fit_components(images, spectra, to_basis, rank, optics), optics)
