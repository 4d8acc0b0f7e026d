"""Moved to `krism.model.stray`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from krism.instrument.reduction import Reducer
from krism.model.frames import AIMED, SURVEY, Frame
from krism.model.stray import corrected


def leaking_pattern(*_: Any) -> Any:
    return None


def without_leak(
    reducer: Reducer, frames: Sequence[Frame], _: Any, spare_images: Sequence[Frame] = ()
) -> list[Frame]:
    optics, display = reducer.calibration.optics(), reducer.display
    if optics.scatter is None:
        optics = replace(optics, leak=display.leak(), scatter=display.scatter(None))
    return corrected(frames, optics, spare_images, spared=(SURVEY, AIMED))
