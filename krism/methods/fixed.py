"""The reference and rival methods, whose patterns do not depend on the scene."""

from collections.abc import Iterable
from itertools import chain, pairwise

import numpy as np

from krism.errors import InputError
from krism.model.frames import Product, Request, Requests
from krism.model.optics import Optics
from krism.plugins import check_count

# The aperture spreads the outer bands past their own slots. These few more make them well-posed.
EXTRA_SLOTS = 4
ROWCOL_STEPS = 11
MULTIPLEXED_FRAMES = 256
_PANEL_STEPS = 255


def scan(optics: Optics, *, steps: int | None = None, max_frames: int | None = None) -> Requests:
    """An image through each slot of the rainbow in turn, as with a tunable filter.

    steps: the slots; by default one for each band, and four more. Fewer are wider.
    """
    count = frame_count(optics.bands + EXTRA_SLOTS, steps, max_frames)
    codes = [code / code.max() for code in slots(optics, count) if code.max() > 1e-3]
    return show((("image", code) for code in codes), len(codes))


def hadamard(
    optics: Optics, *, steps: int | None = None, max_frames: int | None = None, seed: int = 0
) -> Requests:
    """Images through half of the rainbow's slots at a time, by the rows of an S-matrix.

    This is the paper's ground truth. Undoing the codes multiplies any flicker a hundredfold, so
    where the light flickers, and `max_frames` allows, one open spectrum follows to measure it.

    steps: the most slots, and images; by default a few more than the bands. Fewer are wider.
    """
    most = frame_count(len(hadamard_row(optics.bands + EXTRA_SLOTS)), steps, max_frames)
    if most < 3:
        raise InputError("the smallest Hadamard code has 3 frames: allow 3 or more")
    order = next(order for order in range(most, 2, -1) if is_hadamard_order(order))
    rng = np.random.default_rng(seed)
    row, shuffled = hadamard_row(order), rng.permutation(slots(optics, order))
    codes = (np.roll(row, shift) @ shuffled for shift in rng.permutation(order))
    images: Iterable[tuple[Product, np.ndarray]]
    images = (("image", np.minimum(code, 1)) for code in codes if code.any())
    if not optics.flicker or order == max_frames:
        return show(images, order)
    return show(chain(images, [("spectrum", np.ones(optics.shape))]), order + 1)


def rowcol(
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    seed: int = 0,
    mask_cells: int = 64,
    code_cells: int = 10,
) -> Requests:
    """Spectra under random masks, and images under random codes (Fazel et al., 2008).

    The first of each is all open. That makes any other 0/1 pattern a ±1 projection in one frame.

    steps: pairs of a spectrum and an image; 11 by default, or as many as `max_frames` allows.
    mask_cells, code_cells: how finely the patterns are drawn. Fine ones average the scene's
        differences away, and leave them under the photon noise of its mean.
    """
    check_count("mask_cells", mask_cells)
    check_count("code_cells", code_cells)
    count = frame_count(max_frames or 2 * ROWCOL_STEPS, steps and 2 * steps, max_frames)
    if count < 2:
        raise InputError("a cube needs a spectrum and an image: set max_frames to 2 or more")
    rng = np.random.default_rng(seed)
    grids = {
        "spectrum": cell_indices(optics.shape, mask_cells),
        "image": cell_indices((optics.samples,), code_cells),
    }

    def pattern(index: int) -> tuple[Product, np.ndarray]:
        # Two of a kind in a row halve the path switches, and a run cut short still has both kinds.
        product: Product = "image" if (index + 1) // 2 % 2 else "spectrum"
        cells = grids[product].max() + 1
        is_open = rng.permutation(cells) < (cells if index < 2 else cells / 2)
        return product, is_open[grids[product]]

    return show(map(pattern, range(count)), count)


def multiplexed(
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    seed: int = 0,
    cells_per_frame: int = 2,
) -> Requests:
    """Spectra under an open mask, and then under random rows of a permuted Hadamard matrix.

    This is a single-pixel spectrometer (Sun and Kelly, 2009).

    steps: the frames; 256 by default, or `max_frames`. There are never many more than pixels.
    cells_per_frame: the compression, which sets how finely the masks are drawn.
    """
    check_count("cells_per_frame", cells_per_frame)
    count = frame_count(max_frames or MULTIPLEXED_FRAMES, steps, max_frames)
    grid = cell_indices(optics.shape, count * cells_per_frame)
    row = hadamard_row(int(grid.max()) + 1)
    rng = np.random.default_rng(seed)
    columns = rng.permutation(len(row))[grid]
    masks = (np.roll(row, shift)[columns] for shift in rng.permutation(len(row))[: count - 1])
    shown = chain([np.ones(optics.shape)], masks)
    return show((("spectrum", mask) for mask in shown if mask.any()), min(count, len(row) + 1))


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
