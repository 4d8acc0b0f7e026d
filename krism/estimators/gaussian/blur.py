"""Moved to `krism.model.blur`."""

from krism.model.blur import BORDERS, ChannelBlur, sources

__all__ = ["BORDERS", "ChannelBlur", "sources"]
