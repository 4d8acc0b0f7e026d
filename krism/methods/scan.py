"""Band-by-band scanning, as with a tunable filter."""

from krism.methods.fixed import EXTRA_SLOTS, frame_count, show, slots
from krism.model.frames import Requests
from krism.model.optics import Optics


def scan(optics: Optics, *, steps: int | None = None, max_frames: int | None = None) -> Requests:
    """An image through each slot of the rainbow in turn.

    steps: the slots; by default one for each band, and four more. Fewer are wider.
    """
    count = frame_count(optics.bands + EXTRA_SLOTS, steps, max_frames)
    codes = [code / code.max() for code in slots(optics, count) if code.max() > 1e-3]
    return show((("image", code) for code in codes), len(codes))
