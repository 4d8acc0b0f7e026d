"""The paper's recipe: Ritz vectors from the Lanczos products, each deconvolved alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.deconvolution.components import Components, Recipe
from krism.estimators.sketch import Side, fit_components, row_space
from krism.frames import Frame
from krism.optics import Optics

DEFAULT_RANK = 4
_HALF_CODE_COSINE = 0.99


def ritz(
    frames: Sequence[Frame], optics: Optics, *, rank: int | None = None, **options: Any
) -> LowRankCube:
    """Subtract each pair of frames, cut the Ritz vectors to `rank`, and deconvolve each.

    options: spectral, spatial, spectral_weight (or eta), spatial_weight, iterations and surround,
        as `deconvolve_spectrum` and `deconvolve_image` take them.
    """
    return Recipe.of(options).cube(ritz_components(frames, optics, rank or DEFAULT_RANK), optics)


def ritz_components(frames: Sequence[Frame], optics: Optics, rank: int) -> Components:
    """The Ritz vectors of the blurred cube.

    In exact arithmetic this is the SVD of Lanczos's bidiagonal matrix. Fitting to the patterns
    that were really shown also allows for the panel's rounding, and for a run that was cut short.
    """
    spectra = Side.of(frames, "spectrum", optics)
    to_basis = row_space(spectra.values)
    *earlier, last = frames
    # Half of a signed code lies outside the span of the spectra, and would spoil the fit.
    inside = (
        np.linalg.norm(to_basis @ spectra.values @ last.pattern) if last.product == "image" else 0
    )
    alone = all(frame.group != last.group for frame in earlier)
    if (
        0 < inside < _HALF_CODE_COSINE * np.linalg.norm(last.pattern)
        and alone
        and len(to_basis) > 1
    ):
        frames = earlier
    return fit_components(Side.of(frames, "image", optics), spectra, to_basis, rank, optics)
