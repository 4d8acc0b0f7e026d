"""Permuted Hadamard multiplexing of the spectrum, which is the paper's ground truth."""

import numpy as np

from krism.errors import InputError
from krism.methods.fixed import (
    EXTRA_SLOTS,
    frame_count,
    hadamard_row,
    is_hadamard_order,
    show,
    slots,
)
from krism.model.frames import Requests
from krism.model.optics import Optics


def hadamard(
    optics: Optics, *, steps: int | None = None, max_frames: int | None = None, seed: int = 0
) -> Requests:
    """Images through half of the rainbow's slots at a time, by the rows of an S-matrix.

    steps: the most slots, and frames; by default a few more than the bands. Fewer are wider.
    """
    most = frame_count(len(hadamard_row(optics.bands + EXTRA_SLOTS)), steps, max_frames)
    if most < 3:
        raise InputError("the smallest Hadamard code has 3 frames: allow 3 or more")
    order = next(order for order in range(most, 2, -1) if is_hadamard_order(order))
    rng = np.random.default_rng(seed)
    row, shuffled = hadamard_row(order), rng.permutation(slots(optics, order))
    codes = (np.roll(row, shift) @ shuffled for shift in rng.permutation(order))
    return show((("image", np.minimum(code, 1)) for code in codes if code.any()), order)
