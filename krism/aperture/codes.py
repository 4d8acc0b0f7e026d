"""Binary aperture codes: their text, the customary ones, and the measures of their blur.

The measures take one code, or a stack of codes with the bits along the last axis.
"""

import re
from typing import Any

import numpy as np

from krism.errors import InputError

PSF_SAMPLES_PER_LOBE = 32


def parse_code(text: str) -> np.ndarray:
    """A string of 0 and 1 as an array."""
    if not re.fullmatch("[01]*1[01]*", text):
        raise InputError(f"a code is a string of 0 and 1 with at least one 1, not {text!r}")
    return np.array([int(bit) for bit in text])


def code_text(code: np.ndarray) -> str:
    """An array of 0 and 1 as a string."""
    return "".join(str(int(bit)) for bit in code)


def slit(bits: int) -> np.ndarray:
    """A code of this length with only its middle bit open."""
    return (np.arange(bits) == bits // 2).astype(int)


def open_aperture(bits: int) -> np.ndarray:
    """A code of this length with every bit open."""
    return np.ones(bits, dtype=int)


def m_sequence(bits: int, bands: int) -> np.ndarray:
    """A maximal-length sequence of the period nearest `bits`, continued or cut to that length.

    All shifts of it are alike under circular convolution, but the aperture's is linear. This is
    the shift with the largest `min_dft`, among those that have every lag if there are any.
    """
    from scipy.signal import max_len_seq

    period = max_len_seq(max(2, round(np.log2(bits + 1))))[0].astype(int)
    shifts = period[(np.arange(len(period))[:, None] + np.arange(bits)) % len(period)]
    return shifts[np.lexsort((min_dft(shifts, bands).round(9), has_every_lag(shifts)))[-1]]


def min_dft(codes: np.ndarray, bands: int) -> np.ndarray:
    """The smallest magnitude of the (bits + bands - 1)-point DFT."""
    return np.abs(np.fft.rfft(codes, codes.shape[-1] + bands - 1)).min(axis=-1)


def has_every_lag(codes: np.ndarray) -> np.ndarray:
    """Whether no lag of the autocorrelation is zero, so that the MTF has no gap."""
    bits = codes.shape[-1]
    power = np.abs(np.fft.rfft(codes, 2 * bits)) ** 2
    return np.fft.irfft(power)[..., :bits].min(axis=-1) > 0.5


def side_lobe_ratio(codes: np.ndarray) -> np.ndarray:
    """The height of the PSF's second-highest peak over that of its central one."""
    bits = codes.shape[-1]
    samples = PSF_SAMPLES_PER_LOBE * bits
    # Two periods of the code's spectrum hold the first side lobe of even a single bit.
    power = np.tile(np.abs(np.fft.fft(codes, samples)) ** 2, 2)
    psf = power * np.sinc(np.arange(2 * samples) / samples) ** 2
    past_main_lobe = np.logical_or.accumulate(np.diff(psf) > 0, axis=-1)
    return np.where(past_main_lobe, psf[..., 1:], 0).max(axis=-1) / psf[..., 0]


def measures(code: np.ndarray, bands: int) -> dict[str, Any]:
    """One code's text and measures, as plain values."""
    return {
        "code": code_text(code),
        "throughput": float(code.mean()),
        "min_dft": float(min_dft(code, bands)),
        "every_lag": bool(has_every_lag(code)),
        "side_lobe_ratio": float(side_lobe_ratio(code)),
    }
