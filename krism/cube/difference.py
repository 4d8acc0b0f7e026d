"""Forwards to `krism.cube.comparison`."""

from krism.cube.comparison import CubeComparison, compare_cubes

__all__ = ["CubeComparison", "compare_cubes"]
