"""The exact search: every code is either scored, or shown unable to beat the best so far.

Shifting or mirroring a code changes no score. So only codes that begin and end with an open bit
are tried, and of each mirror pair only one.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from krism.aperture.objectives import NO_CANDIDATE, Candidate, Objective
from krism.aperture.sieve import Sieve
from krism.aperture.workers import progress_bar, results_in_order, worker_count
from krism.errors import InputError

_INNER_BITS = 10
_OUTERS_A_JOB = 16_384
_OUTERS_WORTH_TABLES = 512
_FAVOURITES = 8
_MAX_BITS = 62
_CODES_A_CORE_SECOND = 1.5e9
_TRIAL_CPU_S = 8.0
_ODD_STRIDE = 0x9E3779B97F4A7C15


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
    _refuse_if_long(objective, total / _CODES_A_CORE_SECOND / worker_count(), time_budget_s)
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
        return (elapsed_s + (1 - share) * spent_s / gained) / worker_count()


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
