"""Moved to `profiles.operator`."""

from profiles.operator import StandIn

__all__ = ["StandIn"]
