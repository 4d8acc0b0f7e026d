"""Moved to `krism.methods.fixed`."""

from krism.methods.fixed import rowcol

__all__ = ["rowcol"]
