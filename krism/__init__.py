"""The science and the file formats of KRISM: arrays in, arrays out.

The names in ``__all__`` are the public ones. Each is imported on first use, so that commands
which need little of the package start quickly.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Bench": "krism.frames",
    "Frame": "krism.frames",
    "KrismError": "krism.errors",
    "KrismWarning": "krism.errors",
    "LowRankCube": "krism.cube",
    "Optics": "krism.optics",
    "Request": "krism.frames",
    "acquire": "krism.acquisition",
    "psnr": "krism.metrics",
    "read_cube": "krism.files.cubes",
    "read_spectrum": "krism.files.spectra",
    "reconstruct": "krism.reconstruction",
    "reconstruction_snr": "krism.metrics",
    "sam": "krism.metrics",
}

__all__ = [*_HOMES, "aperture"]


def __getattr__(name: str) -> Any:
    if name == "aperture":
        return import_module("krism.aperture")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'krism' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
