"""Moved to `krism.model.stray`."""

from collections.abc import Sequence
from typing import Any

from krism.instrument.reduction import Reducer
from krism.model.frames import AIMED, SURVEY, Frame
from krism.model.stray import corrected


def leaking_pattern(*_: Any) -> Any:
    return None


def without_leak(
    reducer: Reducer, frames: Sequence[Frame], _: Any, spare_images: Sequence[Frame] = ()
) -> list[Frame]:
    optics = reducer.calibration.optics()
    return corrected(frames, optics, spare_images, spared=(SURVEY, AIMED))
