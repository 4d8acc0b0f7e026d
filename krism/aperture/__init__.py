"""Design of the coded aperture: the search for its code, its size on a bench, and its mask."""

from krism.aperture.searching import SearchResult, search

__all__ = ["SearchResult", "search"]
