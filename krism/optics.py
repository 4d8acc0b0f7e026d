"""What a reconstruction knows of the instrument: its grid and its two blurs."""

from dataclasses import dataclass

import numpy as np

from krism.errors import InputError
from krism.frames import Product


@dataclass(frozen=True, eq=False, repr=False)
class Optics:
    """The result's grid, and the blur of the coded aperture in the spectrum and in space.

    shape: (rows, columns) of an image.
    wavelengths_nm: (B,) ascending centres of the result's bands.
    spectral_blur: (S, B), from bands to samples of the rainbow plane.
    psfs: (n, h, w), each centred at (h // 2, w // 2).
    psf_nm: (n,) ascending wavelengths of the PSFs. Between them a PSF is interpolated linearly.
    """

    shape: tuple[int, int]
    wavelengths_nm: np.ndarray
    spectral_blur: np.ndarray
    psfs: np.ndarray
    psf_nm: np.ndarray

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,) or any(int(n) != n or n < 1 for n in self.shape):
            raise InputError(f"shape must be (rows, columns), both positive, not {self.shape!r}")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        for name, ndim in {"wavelengths_nm": 1, "spectral_blur": 2, "psfs": 3, "psf_nm": 1}.items():
            object.__setattr__(self, name, _frozen_array(name, getattr(self, name), ndim))
        for name in ("wavelengths_nm", "psf_nm"):
            if np.any(np.diff(getattr(self, name)) <= 0):
                raise InputError(f"{name} must ascend")
        if self.spectral_blur.shape[1] != self.bands:
            raise InputError(
                f"spectral_blur must be (samples, {self.bands}), a column for each wavelength, "
                f"not {self.spectral_blur.shape}"
            )
        if len(self.psfs) != len(self.psf_nm):
            raise InputError(f"{len(self.psfs)} psfs need as many psf_nm, not {len(self.psf_nm)}")
        if np.any(self.psfs.sum(axis=(1, 2)) <= 0):
            raise InputError("each of psfs must have a positive sum")

    @property
    def bands(self) -> int:
        return len(self.wavelengths_nm)

    @property
    def samples(self) -> int:
        """The length of a code, and of a measured spectrum."""
        return len(self.spectral_blur)

    def pattern_shape(self, product: Product) -> tuple[int, ...]:
        return (self.samples,) if product == "image" else self.shape

    def values_shape(self, product: Product) -> tuple[int, ...]:
        return self.shape if product == "image" else (self.samples,)

    def psf_weights(self) -> np.ndarray:
        """(B, n): band b's PSF is the sum of ``psfs`` under the weights in row b."""
        nodes = np.eye(len(self.psf_nm))
        return np.stack([np.interp(self.wavelengths_nm, self.psf_nm, n) for n in nodes], axis=1)

    def __repr__(self) -> str:
        first_nm, last_nm = self.wavelengths_nm[[0, -1]]
        return (
            f"<Optics {self.shape[0]}x{self.shape[1]}x{self.bands}, {first_nm:g}-{last_nm:g} nm, "
            f"{self.samples} samples, {len(self.psfs)} PSFs>"
        )


def _frozen_array(name: str, values: np.ndarray, ndim: int) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.ndim != ndim or array.size == 0:
        raise InputError(f"{name} must be a non-empty {ndim}-D array, not of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    array.flags.writeable = False
    return array
