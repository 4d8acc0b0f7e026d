"""Moved to `krism_devices.drivers.common`."""

from krism_devices.drivers.common import install_command

__all__ = ["install_command"]
