"""Moved to `krism.model.blur`."""

from krism.model.blur import PsfModes

__all__ = ["PsfModes"]
