"""The aperture's two blurs as calibration finds them: in the rainbow, and in the image."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Aperture:
    """The aperture as a narrow line draws it in the rainbow plane.

    Attributes:
        bits: Each bit's transmission, from the blue side to the red.
        bit_nm: The span of wavelengths that one bit covers.
        blur_nm: The standard deviation of the defocus of its edges.
    """

    bits: np.ndarray
    bit_nm: float
    blur_nm: float = 0.0

    @property
    def code(self) -> str:
        """The bits as a string of 0 and 1."""
        return "".join("1" if bit > 0.5 else "0" for bit in self.bits)

    @property
    def opaque_share(self) -> float:
        """The light that the opaque bits pass, over that of the open ones."""
        opaque = self.bits[self.bits <= 0.5]
        return float(np.clip(np.median(opaque), 0, 0.02)) if len(opaque) else 0.0

    def profile(self, offsets_nm: np.ndarray, boxes_nm: tuple[float, ...] = ()) -> np.ndarray:
        """A line's light per nm, of unit area, after averaging over boxes of the given widths."""
        step_nm, count = self.bit_nm / 64, 64 * 4 * (len(self.bits) + 4)
        per_nm = np.fft.rfftfreq(count, step_nm)
        comb = np.zeros(count)
        comb[count // 2 + 64 * np.arange(len(self.bits)) - 32 * (len(self.bits) - 1)] = self.bits
        transfer = np.fft.rfft(comb) * np.exp(-2 * (np.pi * self.blur_nm * per_nm) ** 2)
        for width_nm in (self.bit_nm, *boxes_nm):
            transfer *= np.sinc(per_nm * width_nm)
        fine = np.fft.irfft(transfer, count) / (self.bits.sum() * step_nm)
        fine[fine < 1e-5 * fine.max()] = 0
        return np.interp(offsets_nm, (np.arange(count) - count // 2) * step_nm, fine, 0, 0)


@dataclass(frozen=True, eq=False)
class SpatialBlur:
    """The PSF at wavelengths (n,): a spread over rows (n, h) times one over columns (n, w).

    Attributes:
        wavelengths_nm: (n,) ascending.
        down: (n, h) the spread over rows.
        across: (n, w) the spread over columns.
        tilt: The rows by which its long axis drops in each column, if the aperture is turned.
        defocus_um: (n,) the defocus behind these spreads, if it is known.
        opaque_share: The intensity that the aperture's opaque bits pass, if the spreads show it.
        slide_px: How far the spreads over columns move from the waveband's blue end to its red.
    """

    wavelengths_nm: np.ndarray
    down: np.ndarray
    across: np.ndarray
    tilt: float = 0.0
    defocus_um: np.ndarray | None = None
    opaque_share: float | None = None
    slide_px: float = 0.0

    def psfs(self) -> np.ndarray:
        """(n, h, w)"""
        rows = np.arange(self.down.shape[1])
        drop = self.tilt * (np.arange(self.across.shape[1]) - self.across.shape[1] // 2)
        down = np.array([np.interp(rows[:, None] - drop, rows, one, 0, 0) for one in self.down])
        return down * self.across[:, None, :]
