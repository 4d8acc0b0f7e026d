"""Ophyd devices for the instrument, the PV groups that serve them, and their drivers."""

import lazy_loader

from krism_devices.network import default_to_loopback

# Before anything imports ophyd or caproto, which broadcast unless told otherwise.
default_to_loopback()

# The public names are in __init__.pyi. Each is imported on first use, so commands start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
