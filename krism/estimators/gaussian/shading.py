"""Moved to `krism.diffraction`."""

from krism.diffraction import with_pupil

__all__ = ["with_pupil"]
