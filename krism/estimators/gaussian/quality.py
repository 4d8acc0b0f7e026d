"""How far to trust an estimate: each component's noise, the whole error, and warnings."""

import warnings
from dataclasses import replace

import numpy as np

from krism.cube import LowRankCube
from krism.errors import KrismWarning
from krism.estimators.gaussian.basis import Basis
from krism.estimators.gaussian.mismatch import Mismatch

# Real scenes' powers fall slowly, so all the unseen components hold a few times the first's.
TAIL = 3.0
LOW_RANK = 6
# The share of the power beyond `LOW_RANK` components at which a scene is no longer low rank.
HIGH_RANK_SHARE = 0.005


def assess(
    cube: LowRankCube, basis: Basis, pixel_covariance: np.ndarray, mismatch: Mismatch
) -> LowRankCube:
    """The cube with its errors. `pixel_covariance` is that of the sharp channels' error."""
    rows, columns, bands = cube.shape
    powers = cube.singular_values**2
    to_components = cube.spectra @ basis.spectra.T
    noise = rows * columns * np.sum(to_components @ pixel_covariance * to_components, axis=1)
    noise = np.maximum(noise + basis.errors[: cube.rank], 1e-30 * powers[0] + 1e-300)
    unseen = basis.unseen * min(_tail_length(powers), bands - cube.rank)
    if 3 < cube.rank < bands and powers[-1] > 0:
        # The last components are found only in part, so an earlier one tells the tail better.
        unseen = max(unseen, min(1, basis.unseen / powers[-1]) * 2 * powers[2 * cube.rank // 3])
    error = noise.sum() + unseen + mismatch.fault**2 * powers.sum()

    doubts = []
    beyond = (powers[LOW_RANK:].sum() + unseen) / (powers.sum() + unseen or 1.0)
    if cube.rank > LOW_RANK and beyond > HIGH_RANK_SHARE:
        doubts.append(
            f"the scene is not low rank: about {beyond:.1%} of its power lies beyond "
            f"{LOW_RANK} components; take more frames, or use the method hadamard"
        )
        warnings.warn(doubts[0], KrismWarning, stacklevel=6)
    return replace(
        cube,
        component_snr_db=10 * np.log10(np.maximum(powers / noise, 1e-10)),
        estimated_rmse=float(np.sqrt(error / (rows * columns * bands))),
        warnings=(*doubts, *mismatch.warnings),
    )


def _tail_length(powers: np.ndarray) -> float:
    """The unseen components' power over the first's: more, where the seen ones hardly fall."""
    if len(powers) <= LOW_RANK or not powers[1] > 0:
        return TAIL
    last = 2 * len(powers) // 3
    ratio = (powers[last] / powers[1]) ** (1 / (last - 1))
    return max(TAIL, 1 / max(1 - ratio, 0.01) ** 2)
