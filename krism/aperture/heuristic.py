"""The heuristic search: tabu walks from random codes, for lengths beyond the exact search."""

import itertools
import math
import time
from contextlib import closing
from functools import partial

import numpy as np

from krism.aperture.codes import Candidate, Objective, open_aperture, split_phasors
from krism.aperture.workers import progress_bar, results_in_order

_STEPS_A_ROUND = 600
_FREQUENCIES_PER_BIT = 4
_WALKS = 48
_SHORTLIST = 4
_FINALISTS = 300


def heuristic_search(
    objective: Objective, seed: int, time_budget_s: float, rounds: int | None, progress: bool
) -> tuple[Candidate, int]:
    """The best code found, and the rounds made. Round n depends on `seed` and n alone."""
    best = objective.best_of(open_aperture(objective.bits)[None])
    numbers = itertools.count() if rounds is None else range(rounds)
    start_s, made = time.monotonic(), 0
    # The first round always ends, so that there is a code to give.
    jobs = (
        partial(_round, objective, [seed, n], start_s + time_budget_s if n else math.inf)
        for n in numbers
    )
    bar = progress_bar(f"Trying {objective.bits}-bit codes", progress)
    with bar, closing(results_in_order(jobs)) as candidates:
        for candidate in candidates:
            if candidate is None:
                break
            best, made = max(best, candidate), made + 1
            share = max((time.monotonic() - start_s) / time_budget_s, made / (rounds or math.inf))
            bar.update(min(share, 1) - bar.n)
        bar.update(1 - bar.n)
    return best, made


def _round(objective: Objective, seed: list[int], deadline_s: float) -> Candidate | None:
    """None if time ran out: part of a round could not be repeated."""
    walks = _Walks(objective, np.random.default_rng(seed))
    visited = np.empty((_STEPS_A_ROUND, *walks.codes.shape), np.int8)
    estimates = np.empty(visited.shape[:2])
    for step in range(_STEPS_A_ROUND):
        if time.monotonic() > deadline_s:
            return None
        estimates[step], visited[step] = walks.advance(step), walks.codes
    # Walks ignore the lags, which about half of all codes satisfy. A revisit has the same estimate.
    finalists = np.unique(estimates.round(5), return_index=True)[1][-_FINALISTS:]
    return objective.best_of(visited.reshape(-1, objective.bits)[finalists])


class _Walks:
    """Codes with open end bits. A step flips the most promising bit of each that is not resting.

    Promise is the score with a soft minimum, which feels every trough and so guides a walk better.
    """

    def __init__(self, objective: Objective, random: np.random.Generator) -> None:
        bits = objective.bits
        self._objective, self._random = objective, random
        frequencies = objective.screening_frequencies(_FREQUENCIES_PER_BIT * bits)
        self.codes = _random_codes(objective, _WALKS, random)
        self._free_at = np.zeros(self.codes.shape)
        self._free_at[:, [0, -1]] = np.inf
        self._phasors = split_phasors(bits, frequencies).transpose(0, 2, 1).copy()
        self._dft = self.codes.astype(np.float32) @ self._phasors
        # The open aperture's first null stands in for the end of the main lobe.
        self._lobe_gains = (np.sinc(frequencies) ** 2 * (frequencies >= 1 / bits)).astype("f4")

    def advance(self, step: int) -> np.ndarray:
        """Returns close estimates of the new codes' scores, without the lag term."""
        walk, bit, dft = self._best_flips(step)
        self.codes[walk, bit] ^= 1
        self._dft[:, walk] = dft
        # Short rests search best, and the rare long one breaks a cycle.
        rests = self._random.geometric(1 / (2 + self._objective.bits / 64), len(walk))
        self._free_at[walk, bit] = step + 1 + rests
        power = (self._dft**2).sum(axis=0)
        lobes = self._lobe_term(power, self.codes.sum(axis=1))
        return self._objective.dft_weight * np.sqrt(power.min(axis=1), dtype=float) - lobes

    def _best_flips(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The walks that can move, their bits, and their DFTs afterwards.

        Slopes are cheap, and pick the few flips whose promise is worth working out.
        """
        ones = self.codes.sum(axis=1, keepdims=True)
        signs = (1 - 2 * self.codes).astype(np.float32)
        allowed = (self._free_at <= step) & (ones + signs >= self._objective.min_ones)
        slopes = np.where(allowed, signs * self._slopes(ones), -np.inf)
        shortlist = slopes.argsort(axis=1, kind="stable")[:, -_SHORTLIST:]
        signs, allowed = (np.take_along_axis(part, shortlist, 1) for part in (signs, allowed))
        flipped = self._phasors[:, shortlist]
        flipped *= signs[..., None]
        flipped += self._dft[:, :, None]
        power = np.einsum("pwsf,pwsf->wsf", flipped, flipped)
        lobes = self._lobe_term(power, np.maximum(ones + signs, 1))
        promise = self._objective.dft_weight * self._soft_minimum(power) - lobes
        walk = np.flatnonzero(allowed.any(axis=1))
        choice = np.where(allowed, promise, -np.inf)[walk].argmax(axis=1)
        return walk, shortlist[walk, choice], flipped[:, walk, choice]

    def _slopes(self, ones: np.ndarray) -> np.ndarray:
        """(walks, bits): roughly how the promise changes as each bit opens."""
        power = (self._dft**2).sum(axis=0)
        # A flip moves the DFT a long way for a derivative, so this one is taken very softly.
        inverse = 1 / (power + np.float32(4 + self._objective.bits / 4))
        shares = inverse**2 / (inverse**2).sum(axis=1, keepdims=True)
        by_power = (
            self._objective.dft_weight / 2 * self._soft_minimum(power)[:, None] * shares * inverse
        )
        if self._objective.lobe_weight:
            psf = power * self._lobe_gains
            near_top = np.square(np.square(psf)) + np.float32(1e-9)
            near_top *= self._lobe_gains / near_top.sum(axis=1, keepdims=True)
            by_power -= self._objective.lobe_weight * near_top / (ones**2).astype(np.float32)
        return ((self._dft * by_power) @ self._phasors.transpose(0, 2, 1)).sum(axis=0)

    def _lobe_term(self, power: np.ndarray, ones: np.ndarray) -> np.ndarray | float:
        if not self._objective.lobe_weight:
            return 0.0
        return self._objective.lobe_weight * (power * self._lobe_gains).max(axis=-1) / ones**2

    def _soft_minimum(self, power: np.ndarray) -> np.ndarray:
        inverse = 1 / (power + np.float32(1 + self._objective.bits / 16))
        return (np.einsum("...f,...f->...", inverse, inverse) / power.shape[-1]) ** -0.25


def _random_codes(objective: Objective, count: int, random: np.random.Generator) -> np.ndarray:
    order = random.random((count, objective.bits))
    order[:, [0, -1]] = -1
    ones = np.maximum(objective.bits * random.uniform(0.4, 0.6, (count, 1)), objective.min_ones)
    return (order.argsort(axis=1).argsort(axis=1) < np.maximum(ones, 2)).astype(int)
