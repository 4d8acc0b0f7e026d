"""A run that is spent on a box of the field: its method and its cube know only that box."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from krism.cube import LowRankCube
from krism.methods.handover import MOST_COMPONENTS, misfits
from krism.methods.spec import Box
from krism.methods.suspects import Search
from krism.model.frames import Frame, Request
from krism.model.noise import unknown
from krism.model.optics import Optics

# Light from beside the box is blurred into it, so the estimator sees at least this much more.
MARGIN_PX = 8
# On a real panel, a mask that is narrower than this passes little light and scatters much of it.
NARROW_PX = 4


def slices_of(box: Box) -> tuple[slice, slice]:
    """The box as an index into a picture."""
    return slice(*box[:2]), slice(*box[2:])


def on_field(request: Request, box: Box, shape: tuple[int, int]) -> Request:
    """A request that was made for the box, with its masks black over the rest of the field."""
    border = ((box[0], shape[0] - box[1]), (box[2], shape[1] - box[3]))
    if request.product == "spectrum":
        request = replace(request, pattern=np.pad(request.pattern, border))
    if request.then == "spectrum" and request.then_pattern is not None:
        request = replace(request, then_pattern=np.pad(request.then_pattern, border))
    return request


def in_box(frame: Frame, box: Box) -> Frame:
    """A frame of the whole field, as if the field were the box."""
    inside, terms = slices_of(box), frame.colour_terms
    if frame.product == "image":
        frame = replace(frame, values=frame.values[inside], variance=frame.variance[inside])
    else:
        terms = None if terms is None else terms[:, *inside]
        frame = replace(frame, pattern=frame.pattern[inside], colour_terms=terms)
    return replace(frame, region=None)


def cube_of_box(
    frames: Sequence[Frame],
    optics: Optics,
    box: Box,
    reconstruct: Callable[[list[Frame], Optics], LowRankCube],
) -> LowRankCube:
    """The cube of a box, from frames of the whole field that are corrected for stray light.

    The PSF has long tails, so the estimator is shown as much of the field as is not clipped.
    """
    clipped = np.zeros(optics.shape, dtype=bool)
    for frame in frames:
        if frame.product == "image":
            clipped |= unknown(frame.values, frame.variance)
    clipped = scipy.ndimage.binary_erosion(clipped)  # a hot pixel stands alone
    top, bottom = _span(clipped[:, box[2] : box[3]].any(axis=1), *box[:2])
    left, right = _span(clipped[top:bottom].any(axis=0), *box[2:])
    window = (top, bottom, left, right)
    is_whole = (bottom - top, right - left) == optics.shape
    seen = optics if is_whole else optics.cropped(*slices_of(window))
    cube = reconstruct([in_box(frame, window) for frame in frames], seen)
    part = cube.crop((box[0] - top, box[1] - top), (box[2] - left, box[3] - left))
    if optics.scatter is not None and min(part.shape[:2]) < NARROW_PX:
        doubt = (
            f"the region is under {NARROW_PX} pixels across, so its masks pass little light and "
            "the cube may be 10 dB worse for it: acquire a wider region, and crop the cube"
        )
        part = replace(part, warnings=(*part.warnings, doubt))
    provenance = {**cube.provenance, "region": list(box)}
    if "misfits" in provenance:
        # The next run of a series sees only the box, and must be judged against the same view.
        boxed, optics = [in_box(f, box) for f in frames], optics.cropped(*slices_of(box))
        search = Search([frame for frame in boxed if frame.product == "image"], optics)
        provenance["misfits"] = misfits(
            part.weighted_spectra[:MOST_COMPONENTS], boxed, search, optics
        )
    return replace(part, provenance=provenance)


def _span(is_clipped: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    """From `start` to `stop`, widened each way up to a margin short of a clipped line."""
    before, after = np.flatnonzero(is_clipped[:start]), stop + np.flatnonzero(is_clipped[stop:])
    first = min(before[-1] + MARGIN_PX, start - MARGIN_PX) if before.size else 0
    last = max(after[0] - MARGIN_PX, stop + MARGIN_PX) if after.size else len(is_clipped)
    return max(int(first), 0), min(int(last), len(is_clipped))
