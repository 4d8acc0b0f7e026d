"""Binary aperture codes: the customary ones, the measures of their blur, and their score.

The measures take one code, or a stack of codes with the bits along the last axis.
"""

import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from krism.errors import InputError
from krism.plugins import check_count

PSF_SAMPLES_PER_LOBE = 32

OBJECTIVES = ("invertible", "weighted", "compact")
MAX_BITS = 128
MAX_BANDS = 65_536
_SCORE_DECIMALS = 9
_VALUES_AT_ONCE = 2**19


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


def mtf_at(code: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The MTF across the slits, which is the pupil's overlap with itself at these lags in bits."""
    overlaps = np.correlate(code, code, "full")[len(code) - 1 :] / code.sum()
    return np.interp(lags, np.arange(len(code) + 1), np.append(overlaps, 0))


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


class Candidate(NamedTuple):
    """Orders as codes are preferred: by score, then by light, then by the code as a number."""

    score: float
    ones: int
    text: str


NO_CANDIDATE = Candidate(-math.inf, 0, "")


@dataclass(frozen=True)
class Objective:
    """A score: dft_weight · min |DFT| + lag_weight · min lag - lobe_weight · side-lobe ratio."""

    bits: int
    bands: int
    name: str = "invertible"
    alpha: float = 0.5
    min_throughput: float = 0.0

    def __post_init__(self) -> None:
        for name, most in (("bits", MAX_BITS), ("bands", MAX_BANDS)):
            check_count(name, getattr(self, name) or 0, most=most)
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.name not in OBJECTIVES:
            raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}, not {self.name!r}")
        if not (isinstance(self.alpha, Real) and 0 < self.alpha <= 1):
            raise InputError(f"alpha must be above 0 and at most 1, not {self.alpha!r}")
        if not (isinstance(self.min_throughput, Real) and 0 <= self.min_throughput <= 1):
            raise InputError(
                "the least throughput is the share of bits that are open, from 0 to 1, "
                f"not {self.min_throughput!r}"
            )

    @property
    def dft_weight(self) -> float:
        """The weight of the least magnitude of the DFT."""
        return 1.0 if self.name == "invertible" else float(self.alpha)

    @property
    def lag_weight(self) -> float:
        """The weight of the autocorrelation's least lag."""
        return 1 - self.dft_weight if self.name == "weighted" else 0.0

    @property
    def lobe_weight(self) -> float:
        """The weight of the PSF's side-lobe ratio."""
        return 1 - self.dft_weight if self.name == "compact" else 0.0

    @property
    def needs_every_lag(self) -> bool:
        """Whether a code with a lag of zero is ruled out."""
        return self.name != "weighted"

    @property
    def min_ones(self) -> int:
        """The fewest open bits allowed."""
        return max(1, math.ceil(round(self.min_throughput * self.bits, 9)))

    @property
    def dft_points(self) -> int:
        """The length of the DFT."""
        return self.bits + self.bands - 1

    def scores(self, codes: np.ndarray) -> np.ndarray:
        """The score of each row, in double precision; minus infinity if it breaks a constraint."""
        every_lag = has_every_lag(codes)
        # The last lag is the product of the end bits, so the least lag is 0 or 1.
        scores = self.dft_weight * min_dft(codes, self.bands) + self.lag_weight * every_lag
        if self.lobe_weight:
            scores -= self.lobe_weight * side_lobe_ratio(codes)
        allowed = (codes.sum(axis=-1) >= self.min_ones) & (every_lag | (not self.needs_every_lag))
        return np.where(allowed, scores, -np.inf)

    def best_of(self, codes: np.ndarray) -> Candidate:
        """The preferred code among the rows and their shifts and mirror images."""
        best = NO_CANDIDATE
        step = max(1, _VALUES_AT_ONCE // max(self.dft_points, PSF_SAMPLES_PER_LOBE * self.bits))
        for start in range(0, len(codes), step):
            chunk = codes[start : start + step]
            scores = self.scores(chunk).round(_SCORE_DECIMALS)
            for code in chunk[(scores == scores.max()) & np.isfinite(scores)]:
                span = code_text(code).strip("0")
                text = max(span, span[::-1]).ljust(self.bits, "0")
                best = max(best, Candidate(float(scores.max()), int(code.sum()), text))
        return best

    def screening_frequencies(self, most: int) -> np.ndarray:
        """Up to `most` of the DFT's frequencies, in cycles a bit. Any prefix is evenly spread."""
        # Neighbouring frequencies tell much the same, so each next one halves the widest gaps.
        halvings = [np.arange(1, 2**n, 2)[::-1] / 2**n for n in range(1, most.bit_length() + 2)]
        indices = np.rint(np.concatenate([[1], *halvings]) * (self.dft_points // 2))
        first_seen = np.sort(np.unique(indices, return_index=True)[1])
        return indices[first_seen][:most] / self.dft_points


def split_phasors(bits: int, frequencies: np.ndarray) -> np.ndarray:
    """(real and imaginary, frequencies, bits): what each open bit adds to a code's DFT."""
    phases = -2 * np.pi * np.outer(frequencies, np.arange(bits))
    return np.array([np.cos(phases), np.sin(phases)], np.float32)
