"""Spatially multiplexed spectra: a single-pixel spectrometer (Sun and Kelly, 2009)."""

from itertools import chain

import numpy as np

from krism.methods.fixed import cell_indices, frame_count, hadamard_row, show
from krism.model.frames import Requests
from krism.model.optics import Optics
from krism.plugins import check_count

DEFAULT_FRAMES = 256


def multiplexed(
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    seed: int = 0,
    cells_per_frame: int = 2,
) -> Requests:
    """Spectra under an open mask, and then under random rows of a permuted Hadamard matrix.

    steps: the frames; 256 by default, or `max_frames`. There are never many more than pixels.
    cells_per_frame: the compression, which sets how finely the masks are drawn.
    """
    check_count("cells_per_frame", cells_per_frame)
    count = frame_count(max_frames or DEFAULT_FRAMES, steps, max_frames)
    grid = cell_indices(optics.shape, count * cells_per_frame)
    row = hadamard_row(int(grid.max()) + 1)
    rng = np.random.default_rng(seed)
    columns = rng.permutation(len(row))[grid]
    masks = (np.roll(row, shift)[columns] for shift in rng.permutation(len(row))[: count - 1])
    patterns = (("spectrum", mask) for mask in chain([np.ones(optics.shape)], masks) if mask.any())
    return show(patterns, min(count, len(row) + 1))
