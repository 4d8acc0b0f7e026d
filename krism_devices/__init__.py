"""Ophyd devices for the instrument, the PV groups that serve them, and their drivers."""

from krism.lazy import lazy_exports
from krism_devices.network import default_to_loopback

# Before anything imports ophyd or caproto, which broadcast unless told otherwise.
default_to_loopback()

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "Camera": "krism_devices.camera",
        "Instrument": "krism_devices.instrument",
        "LCRotator": "krism_devices.actuators",
        "LCoS": "krism_devices.actuators",
        "Polarizer": "krism_devices.actuators",
        "Selector": "krism_devices.actuators",
        "Shutter": "krism_devices.actuators",
    },
)
