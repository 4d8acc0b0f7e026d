"""The core of the exact search: discard the codes that cannot reach a given score.

A code is an outer part plus an inner part, and its DFT is the sum of theirs. For each frequency
the complex plane is cut into cells, and a table holds for each cell one bit for each inner part:
whether the sum can be large enough when the outer part's DFT lies in that cell. ANDing an outer
part's rows tests 64 codes an operation.

The sieve works in single precision and only ever discards, with slack far above its rounding.
What it lets through is scored in double precision.
"""

from collections.abc import Iterator

import numpy as np

from krism.aperture.objectives import Objective, split_phasors

_SLACK = 1e-3
_CELL = 0.25
_CELLS = 64
_CODES_AT_ONCE = 2048
_FREQUENCIES_A_PASS = 12
_TABULATE_AGAIN_AFTER_RISE = 0.1


class Sieve:
    """Tests outer parts against every one of `inner` (codes, bits), whose outer bits are 0."""

    def __init__(self, objective: Objective, inner: np.ndarray) -> None:
        bits = objective.bits
        self._objective = objective
        self._inner = inner
        ones_with_inner = np.arange(bits + 1)[:, None] + inner.sum(axis=1)
        self._bright_enough = _pack(ones_with_inner >= objective.min_ones)
        self._phasors = split_phasors(bits, objective.screening_frequencies(8 * bits))
        # These lie on the grid of `side_lobe_ratio`, so a lobe seen here is seen there.
        lobes = np.arange(2, 2 * bits + 1) / (4 * bits)
        self._lobe_phasors = split_phasors(bits, lobes) * np.sinc(lobes[:, None]).astype("f4")
        self._tables: list[np.ndarray] = []
        self._tabulated_dft = 0.0

    def raise_tables(self, score: float) -> None:
        """Tabulate for `score`, which must never fall. Tables for a lower one remain sound."""
        least_dft = self._least_dft(score)
        if least_dft > self._tabulated_dft + _TABULATE_AGAIN_AFTER_RISE:
            real, imag = self._phasors[:, : 2 * self._objective.bits] @ self._inner.T
            self._tables = [_table(x, y, least_dft) for x, y in zip(real, imag, strict=True)]
            self._tabulated_dft = least_dft

    def survivors(self, outer: np.ndarray, score: float) -> np.ndarray:
        """Every code whose DFT and side-lobe terms sum to `score` or more, and a few others."""
        coarse = self._objective.bits
        kept = [
            codes[self._dft_bound(codes, coarse) >= self._least_dft(score)]
            for codes in self._pass_tables(outer)
        ]
        return self.ranked(np.concatenate([outer[:0], *kept]), score)

    def ranked(self, codes: np.ndarray, score: float) -> np.ndarray:
        """Those of `codes` that may reach `score`, the most promising first."""
        chunks = np.array_split(codes, 1 + len(codes) // _CODES_AT_ONCE)
        bounds = np.concatenate([self._dft_bound(chunk, None) for chunk in chunks])
        kept = np.flatnonzero(bounds >= self._least_dft(score))
        return codes[kept[np.argsort(-bounds[kept])]]

    def _least_dft(self, score: float) -> float:
        # Scores are compared after rounding, which a tiny weight would magnify.
        return (score - 1e-8) / self._objective.dft_weight - _SLACK

    def _pass_tables(self, outer: np.ndarray) -> Iterator[np.ndarray]:
        tables = self._tables  # another thread may replace them
        alive = self._bright_enough[outer.sum(axis=1)]
        for start in range(0, len(tables), _FREQUENCIES_A_PASS):
            some = slice(start, min(start + _FREQUENCIES_A_PASS, len(tables)))
            x, y = _cell_of(self._phasors[:, some] @ outer.T.astype(np.float32))
            for table, cells in zip(tables[some], x * _CELLS + y, strict=True):
                alive &= table.take(cells, axis=0)
            any_alive = alive.any(axis=1)
            outer, alive = outer[any_alive], alive[any_alive]
        rows, words = np.nonzero(alive)
        bits_set = np.unpackbits(alive[rows, words].view(np.uint8)).view(bool)
        found = np.flatnonzero(bits_set)
        for start in range(0, len(found), _CODES_AT_ONCE):
            word, bit = np.divmod(found[start : start + _CODES_AT_ONCE], 64)
            yield outer[rows[word]] + self._inner[64 * words[word] + bit]

    def _dft_bound(self, codes: np.ndarray, frequencies: int | None) -> np.ndarray:
        """An upper bound on the score, in units of the DFT, from the first `frequencies`."""
        columns = codes.T.astype(np.float32)
        bound = np.sqrt(_power(self._phasors[:, :frequencies], columns).min(axis=0))
        if self._objective.lobe_weight:
            psf = _power(self._lobe_phasors, columns) / columns.sum(axis=0) ** 2
            weight = self._objective.lobe_weight / self._objective.dft_weight
            return bound - weight * _least_side_lobe(psf).astype(float)
        return bound


def _power(phasors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    real, imag = phasors @ columns
    return real * real + imag * imag


def _least_side_lobe(psf: np.ndarray) -> np.ndarray:
    """From (samples, codes): once the PSF has risen, its main lobe has ended."""
    slack = _SLACK / 100
    past_main_lobe = np.diff(psf, axis=0) > slack
    for sample in range(1, len(past_main_lobe)):
        past_main_lobe[sample] |= past_main_lobe[sample - 1]
    return (psf[1:] * past_main_lobe).max(axis=0, initial=0) - slack


def _cell_of(values: np.ndarray) -> np.ndarray:
    """The outermost cells reach to infinity."""
    return np.clip(values / _CELL + _CELLS / 2, 0, _CELLS - 1).astype(np.int32)


def _table(real: np.ndarray, imag: np.ndarray, least_dft: float) -> np.ndarray:
    """(cells, words): the inner parts whose sum with some point of the cell is large enough."""
    edges = ((np.arange(_CELLS + 1) - _CELLS / 2) * _CELL).astype(np.float32)[:, None]
    edges[[0, -1]] = [[-np.inf], [np.inf]]
    far_x, far_y = (
        np.maximum((edges[:-1] + part) ** 2, (edges[1:] + part) ** 2) for part in (real, imag)
    )
    return _pack(far_x[:, None] >= np.float32(least_dft**2) - far_y).reshape(_CELLS**2, -1)


def _pack(flags: np.ndarray) -> np.ndarray:
    """The last axis as 64-bit words, filled up with zeros."""
    octets = np.packbits(flags, axis=-1)
    padding = [(0, 0)] * (flags.ndim - 1) + [(0, -octets.shape[-1] % 8)]
    return np.pad(octets, padding).view(np.uint64)
