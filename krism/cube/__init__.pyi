from .factors import HeldOut
from .low_rank import LowRankCube

__all__ = ["HeldOut", "LowRankCube"]
