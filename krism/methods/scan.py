"""Moved to `krism.methods.fixed`."""

from krism.methods.fixed import scan

__all__ = ["scan"]
