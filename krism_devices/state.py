"""Moved to `krism_devices.messages`."""

from krism_devices.messages import MAX_SETTLE_S

__all__ = ["MAX_SETTLE_S"]
