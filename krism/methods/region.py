"""A run that is spent on a box of the field: its method and its cube know only that box."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from krism.cube import LowRankCube
from krism.methods.spec import Box
from krism.model.frames import Frame, Request
from krism.model.optics import Optics

# Light from beside the box is blurred into it, so the estimator sees this much more of each image.
MARGIN_PX = 8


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
    """The cube of a box, from frames of the whole field that are corrected for stray light."""
    top, left = max(box[0] - MARGIN_PX, 0), max(box[2] - MARGIN_PX, 0)
    bottom, right = np.minimum((box[1] + MARGIN_PX, box[3] + MARGIN_PX), optics.shape).tolist()
    window = (top, bottom, left, right)
    cube = reconstruct([in_box(one, window) for one in frames], optics.cropped(*slices_of(window)))
    part = cube.crop((box[0] - top, box[1] - top), (box[2] - left, box[3] - left))
    return replace(part, provenance={**cube.provenance, "region": list(box)})
