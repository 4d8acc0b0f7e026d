"""What the methods share whose patterns do not depend on the scene."""

from collections.abc import Iterable
from itertools import chain, pairwise

import numpy as np

from krism.model.frames import Product, Request, Requests
from krism.model.optics import Optics

# The aperture spreads the outer bands past their own slots. These few more make them well-posed.
EXTRA_SLOTS = 4
_PANEL_STEPS = 255


def show(patterns: Iterable[tuple[Product, np.ndarray]], count: int) -> Requests:
    """Ask for one frame of each of at most `count` patterns, as a product of its own."""
    # What a panel can show exactly, since not every bench tells what it showed.
    rounded = (
        (product, np.round(pattern * _PANEL_STEPS).astype(np.float32) / _PANEL_STEPS)
        for product, pattern in patterns
    )
    for group, (current, following) in enumerate(pairwise(chain(rounded, [None]))):
        if current is not None:
            then, then_pattern = following or (None, None)
            left = count - 1 - group
            yield Request(
                *current, group=group, then=then, then_pattern=then_pattern, frames_left=left
            )


def frame_count(default: int, wanted: int | None, max_frames: int | None) -> int:
    count = wanted or default
    return min(count, max_frames or count)


def slots(optics: Optics, count: int) -> np.ndarray:
    """(count, S): codes that each open a slot of the rainbow, side by side from blue to red.

    Given enough of them, each band has its own, and the rest lie beyond both ends.
    """
    light = np.abs(optics.spectral_blur) + np.finfo(float).tiny
    middles = np.sort((np.arange(optics.samples) + 0.5) @ light / light.sum(axis=0))
    if middles[-1] - middles[0] < optics.samples / 8:
        edges = np.linspace(0, optics.samples, count + 1)
    else:
        before = max(count - optics.bands, 0) // 2
        in_bands = np.arange(count + 1) * max(optics.bands / count, 1) - before - 0.5
        extended = np.pad(middles, count, "reflect", reflect_type="odd")
        edges = np.interp(in_bands + count, np.arange(len(extended)), extended)
    return np.diff(np.clip(edges[:, None] - np.arange(optics.samples), 0, 1), axis=0)


def cell_indices(shape: tuple[int, ...], cells: int) -> np.ndarray:
    """Each element's cell, on a grid of about so many cells, as square as they can be."""
    counts, left = list(shape), float(cells)
    order = np.argsort(shape)
    for place, axis in enumerate(order):
        side = (np.prod([shape[a] for a in order[place:]]) / left) ** (1 / (len(shape) - place))
        counts[axis] = int(np.clip(shape[axis] / side + 1e-6, 1, min(shape[axis], left)))
        left /= counts[axis]
    along = [np.arange(size) * count // size for size, count in zip(shape, counts, strict=True)]
    return np.asarray(np.ravel_multi_index(np.ix_(*along), counts))


def is_hadamard_order(order: int) -> bool:
    """Whether `hadamard_row` has a matrix of this order: a prime that is 3 modulo 4."""
    return order % 4 == 3 and all(order % factor for factor in range(3, int(order**0.5) + 1, 2))


def hadamard_row(least_order: int) -> np.ndarray:
    """A row of a cyclic S-matrix: Paley's Hadamard matrix in 0 and 1, without its border."""
    order = least_order
    while not is_hadamard_order(order):
        order += 1
    row = np.zeros(order)
    row[np.arange(order) ** 2 % order] = 1
    return row
