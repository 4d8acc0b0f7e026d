"""The science and the file formats of KRISM: arrays in, arrays out."""

from krism.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "Bench": "krism.frames",
        "Frame": "krism.frames",
        "KrismError": "krism.errors",
        "KrismWarning": "krism.errors",
        "LowRankCube": "krism.cube",
        "Optics": "krism.optics",
        "Request": "krism.frames",
        "acquire": "krism.acquisition",
        "aperture": "krism.aperture",
        "psnr": "krism.metrics",
        "read_cube": "krism.files.cubes",
        "read_spectrum": "krism.files.spectra",
        "reconstruct": "krism.reconstruction",
        "reconstruction_snr": "krism.metrics",
        "sam": "krism.metrics",
    },
)


def __dir__() -> list[str]:
    return __all__
