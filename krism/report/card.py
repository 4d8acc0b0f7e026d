"""Forwards to `krism.report.acquisition`."""

from krism.report.acquisition import card

__all__ = ["card"]
