"""Forwards to `krism.cube`."""

from krism.cube import LowRankCube as Factors
from krism.cube import White

__all__ = ["Factors", "White"]
