from .low_rank import HeldOut, LowRankCube, White

__all__ = ["HeldOut", "LowRankCube", "White"]
