"""Moved to `krism.methods.fixed`."""

from krism.methods.fixed import multiplexed

__all__ = ["multiplexed"]
