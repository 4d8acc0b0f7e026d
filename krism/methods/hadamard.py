"""Moved to `krism.methods.fixed`."""

from krism.methods.fixed import hadamard

__all__ = ["hadamard"]
