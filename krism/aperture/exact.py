"""The exact search: every code is either scored, or shown unable to beat the best so far.

Shifting or mirroring a code changes no score. So only codes that begin and end with an open bit
are tried, and of each mirror pair only one. A sieve discards those that cannot reach a score.

A code is an outer part plus an inner part, and its DFT is the sum of theirs. For each frequency
the complex plane is cut into cells, and a table holds for each cell one bit for each inner part:
whether the sum can be large enough when the outer part's DFT lies in that cell. ANDing an outer
part's rows tests 64 codes an operation.

The sieve works in single precision and only ever discards, with slack far above its rounding.
What it lets through is scored in double precision.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from krism.aperture.codes import NO_CANDIDATE, Candidate, Objective, split_phasors
from krism.aperture.workers import progress_bar, results_in_order
from krism.errors import InputError
from krism.threads import WORKERS

_SLACK = 1e-3
_CELL = 0.25
_CELLS = 64
_CODES_AT_ONCE = 2048
_FREQUENCIES_A_PASS = 12
_TABULATE_AGAIN_AFTER_RISE = 0.1

_INNER_BITS = 10
_OUTERS_A_JOB = 16_384
_OUTERS_WORTH_TABLES = 512
_FAVOURITES = 8
_MAX_BITS = 62
_CODES_A_CORE_SECOND = 1.5e9
_TRIAL_CPU_S = 8.0
_ODD_STRIDE = 0x9E3779B97F4A7C15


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


@dataclass(frozen=True)
class _Family:
    """The codes whose open bits span exactly `length`: all, or only those with every lag."""

    length: int
    every_lag: bool

    @property
    def size(self) -> int:
        return 2 ** max(self.length - 2, 0)

    @property
    def side_bits(self) -> int:
        """How many bits at each end are outer bits."""
        return max(1, (self.length - _INNER_BITS + 1) // 2)

    @property
    def outer_count(self) -> int:
        return 4 ** (self.side_bits - 1)

    def inner_parts(self, bits: int) -> np.ndarray:
        inner_bits = max(self.length - 2 * self.side_bits, 0)
        return _unpack(np.arange(2**inner_bits) << self.side_bits, bits)

    def outer_parts(self, span: range, bits: int) -> np.ndarray:
        """Those worth trying among the outer parts numbered `span`, in a scrambled order.

        Scrambling makes the first jobs a fair sample: they set a good bound and tell the pace.
        """
        side = self.side_bits
        index = np.arange(span.start, span.stop, dtype=np.uint64) * np.uint64(_ODD_STRIDE)
        index = (index % np.uint64(self.outer_count)).astype(np.int64)
        # Each end is read from the edge inwards, so the mirror image swaps the two.
        left, right = (2 * end + 1 for end in np.divmod(index, 2 ** (side - 1)))
        wanted = left <= right
        left, right = _unpack(left[wanted], side), _unpack(right[wanted], side)
        outer = np.zeros((len(left), bits), np.int8)
        outer[:, :side] = left
        outer[:, self.length - side : self.length] = right[:, ::-1]
        if self.every_lag:
            # The longest lags join one end to the other, whatever the inner bits are.
            long_lags = [(left[:, : n + 1] & right[:, n::-1]).any(axis=1) for n in range(side)]
            outer = outer[np.all(long_lags, axis=0)]
        return outer


def exact_search(objective: Objective, time_budget_s: float, progress: bool) -> Candidate:
    """The best of all codes. Raises `InputError` if that should take longer than the budget."""
    families = [_Family(objective.bits, every_lag=True)]
    if not objective.needs_every_lag:
        lengths = range(objective.bits, objective.min_ones - 1, -1)
        families += [_Family(length, every_lag=False) for length in lengths]
    total = sum(family.size for family in families)
    _refuse_if_long(objective, total / _CODES_A_CORE_SECOND / WORKERS, time_budget_s)
    best = NO_CANDIDATE

    def jobs() -> Iterator[Callable[[], tuple[Candidate, int]]]:
        for family in families:
            sieve = Sieve(objective, family.inner_parts(objective.bits))
            for span in _growing_spans(family.outer_count):
                goal = best.score - objective.lag_weight * family.every_lag
                if len(span) >= _OUTERS_WORTH_TABLES:
                    sieve.raise_tables(goal)
                yield partial(_best_in_span, objective, family, sieve, span, goal)

    pace = _Pace()
    bar = progress_bar(f"Searching all {objective.bits}-bit codes", progress)
    with bar, closing(results_in_order(jobs())) as results:
        done = 0
        for candidate, codes in results:
            best, done = max(best, candidate), done + codes
            bar.update(done / total - bar.n)
            if (estimate_s := pace.estimate_once_s(done / total)) is not None:
                _refuse_if_long(objective, estimate_s, time_budget_s)
    return best


def _best_in_span(
    objective: Objective, family: _Family, sieve: Sieve, span: range, goal: float
) -> tuple[Candidate, int]:
    """The best code that reaches `goal`, and how many of the family's codes the span covers."""
    outer = family.outer_parts(span, objective.bits)
    favourites, others = np.split(sieve.survivors(outer, goal), [_FAVOURITES])
    # Scoring is dear when there are many bands, and the favourites rule out most of the others.
    best = objective.best_of(favourites)
    others = sieve.ranked(others, best.score - objective.lag_weight * family.every_lag)
    return max(best, objective.best_of(others)), len(span) * family.size // family.outer_count


class _Pace:
    """Times a trial period, since some objectives discard codes far more slowly than others.

    It counts CPU time, so that a moment's load on the machine cannot get a search refused.
    """

    def __init__(self) -> None:
        self._start_s = time.process_time()
        self._marks: list[tuple[float, float]] = []

    def estimate_once_s(self, share: float) -> float | None:
        """The whole search's duration, from the trial's second half: by then the bound is good."""
        elapsed_s = time.process_time() - self._start_s
        if len(self._marks) == 2 or elapsed_s < (len(self._marks) + 1) * _TRIAL_CPU_S / 2:
            return None
        self._marks.append((elapsed_s, share))
        if len(self._marks) == 1:
            return None
        spent_s, gained = np.diff(self._marks, axis=0)[0]
        return (elapsed_s + (1 - share) * spent_s / gained) / WORKERS


def _growing_spans(count: int) -> Iterator[range]:
    """Spans start small, because until the bound is good nearly every code must be scored."""
    start = 0
    while start < count:
        span = range(start, min(count, start + min(1 + start // 2, _OUTERS_A_JOB)))
        yield span
        start = span.stop


def _unpack(numbers: np.ndarray, bits: int) -> np.ndarray:
    return (numbers[:, None] >> np.arange(bits) & 1).astype(np.int8)


def _refuse_if_long(objective: Objective, estimate_s: float, time_budget_s: float) -> None:
    if estimate_s > time_budget_s or objective.bits > _MAX_BITS:
        raise InputError(
            f"an exact search of {objective.bits} bits would take about {_duration(estimate_s)}: "
            "use the heuristic search (--heuristic), fewer bits, or a longer --time-budget"
        )


def _duration(seconds: float) -> str:
    for unit, unit_s in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.3g} {unit}"
    return f"{seconds:.3g} s"
