"""Moved to `krism_devices.instrument`."""

from krism_devices.instrument import Values

__all__ = ["Values"]
