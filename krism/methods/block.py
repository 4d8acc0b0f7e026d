"""A block Krylov method: the mean spectrum, a block of images, and a block of spectra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from krism.cube.factors import Factors
from krism.methods.belief import Belief
from krism.methods.handover import carried_over, earlier_factors
from krism.methods.masks import principal_masks
from krism.methods.novelty import is_new
from krism.methods.planning import best_codes
from krism.methods.running import DEFAULT_FRAMES, checked_budget
from krism.methods.signed import measure_each, panel_offset
from krism.model.frames import Frame, Requests
from krism.model.optics import Optics
from krism.plugins import check_count

# Of the frames after the first, the share that are spectra.
SPECTRA = 1 / 3
FOLLOWING_FRAMES = 12
# A series should be quick, so the windows of a following run pass at least this share of the light.
FOLLOWING_LIGHT = 0.03


def block(
    optics: Optics,
    *,
    max_frames: int | None = None,
    offset: float | None = None,
    start: Factors | Mapping[str, Any] | None = None,
    full_frames: int = DEFAULT_FRAMES,
) -> Requests:
    """The default method. It switches the light path twice, whatever its length.

    The mean spectrum decides the codes, and each mask is a principal component of their images.

    Args:
        optics: The instrument.
        max_frames: The frames to take: 22 by default, or 12 with `start`.
        offset: The least level of a pattern, from 0 to below 1. By default each code has the one
            that suits it, which is 0 unless the optics have a pupil.
        start: An earlier cube of the same materials, or what `carried_over` made of it. Its spectra
            then stand in for all but the first of this run's.
        full_frames: With `start`, the frames to take if the scene shows a new material.
    """
    offset = None if offset is None else panel_offset(offset)
    check_count("full_frames", full_frames, least=2)
    earlier = None if start is None else earlier_factors(start, optics)
    budget = checked_budget(max_frames or (None if start is None else FOLLOWING_FRAMES))
    frames: list[Frame] = []
    yield from measure_each(frames, "spectrum", [np.ones(optics.shape)], then="image")
    belief = Belief.from_spectra(frames, optics)

    if start is not None and earlier is not None and budget < full_frames:
        usual = carried_over(start).get("misfits", (0.0, 0.0))
        known = belief.with_earlier(earlier)
        codes = best_codes(known, [], optics, budget - 1, offset, FOLLOWING_LIGHT)
        yield from measure_each(frames, "image", codes)
        if not is_new(known, frames, optics, usual):
            return
        budget = full_frames

    spectra = min(round(SPECTRA * (budget - 1)), budget - len(frames))
    codes = best_codes(belief, frames[1:], optics, budget - len(frames) - spectra, offset)
    yield from measure_each(frames, "image", codes, then="spectrum" if spectra else None)
    masks = principal_masks(frames[1:], spectra, offset or 0.0)
    # A scene of few components needs few spectra, and more images serve it better.
    codes = best_codes(belief, frames[1:], optics, spectra - len(masks), offset)
    yield from measure_each(frames, "image", codes, then="spectrum" if masks else None)
    # An instrument ends by repeating an image, to check that the scene held still.
    yield from measure_each(frames, "spectrum", masks, then="image")
