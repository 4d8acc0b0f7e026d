"""Moved to `krism.reconstruction`."""

from krism.reconstruction import check_options

__all__ = ["check_options"]
