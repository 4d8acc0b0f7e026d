"""Random row and column projections (Fazel, Candès, Recht and Parrilo, 2008)."""

import numpy as np

from krism.errors import InputError
from krism.methods.fixed import cell_indices, frame_count, show
from krism.model.frames import Product, Requests
from krism.model.optics import Optics
from krism.plugins import check_count

DEFAULT_STEPS = 11


def rowcol(
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    seed: int = 0,
    mask_cells: int = 64,
    code_cells: int = 10,
) -> Requests:
    """Spectra under random masks, and images under random codes.

    The first of each is all open. That makes any other 0/1 pattern a ±1 projection in one frame.

    steps: pairs of a spectrum and an image; 11 by default, or as many as `max_frames` allows.
    mask_cells, code_cells: how finely the patterns are drawn. Fine ones average the scene's
        differences away, and leave them under the photon noise of its mean.
    """
    check_count("mask_cells", mask_cells)
    check_count("code_cells", code_cells)
    count = frame_count(max_frames or 2 * DEFAULT_STEPS, steps and 2 * steps, max_frames)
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
