"""A block Krylov method: the mean spectrum, a block of images, and a block of spectra."""

import numpy as np

from krism.frames import Frame, Requests
from krism.methods.belief import Belief
from krism.methods.masks import principal_masks
from krism.methods.planning import best_codes
from krism.methods.running import checked_budget
from krism.methods.signed import measure_each, panel_offset
from krism.optics import Optics

# Of the frames after the first, the share that are spectra.
SPECTRA = 1 / 3


def block(
    optics: Optics, *, max_frames: int | None = None, offset: float | None = None
) -> Requests:
    """The default method. It switches the light path twice, whatever its length.

    The mean spectrum decides the codes, and each mask is a principal component of their images.

    Args:
        optics: The instrument.
        max_frames: The frames to take, 22 by default.
        offset: The least level of a pattern, from 0 to below 1. By default each code has the one
            that suits it, which is 0 unless the codes diffract.
    """
    offset = None if offset is None else panel_offset(offset)
    budget = checked_budget(max_frames)
    frames: list[Frame] = []
    yield from measure_each(frames, "spectrum", [np.ones(optics.shape)], then="image")
    belief = Belief.from_spectra(frames, optics)
    spectra = round(SPECTRA * (budget - 1))
    codes = best_codes(belief, [], optics, budget - 1 - spectra, offset)
    yield from measure_each(frames, "image", codes, then="spectrum" if spectra else None)
    masks = principal_masks(frames[1:], spectra, offset or 0.0)
    # A scene of few components needs few spectra, and more images serve it better.
    codes = best_codes(belief, frames[1:], optics, spectra - len(masks), offset)
    yield from measure_each(frames, "image", codes, then="spectrum" if masks else None)
    yield from measure_each(frames, "spectrum", masks)
