from .low_rank import LowRankCube

__all__ = ["LowRankCube"]
