"""Moved to `krism.model.stray`."""

from typing import Any

from krism.model.frames import Frame


def without_scatter(_: Any, frames: list[Frame], __: Any) -> list[Frame]:
    return frames
