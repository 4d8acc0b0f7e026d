"""The search for an aperture code, and its result."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from krism.aperture.codes import code_text, min_dft, parse_code
from krism.aperture.exact import exact_search
from krism.aperture.heuristic import heuristic_search
from krism.aperture.objectives import Objective
from krism.errors import InputError
from krism.plugins import check_count

_EXACT_BUDGET_S = 3600.0
_HEURISTIC_BUDGET_S = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class SearchResult:
    """The code that a search found.

    code: (bits,) of 0 and 1, where 1 is open.
    score: the value of the objective.
    min_dft: the smallest magnitude of the code's (bits + bands - 1)-point DFT.
    proven_optimal: True after an exact search, False after a heuristic one.
    rounds: how many rounds a heuristic search made. With its seed, this repeats it.
    """

    code: np.ndarray
    score: float
    min_dft: float
    proven_optimal: bool
    rounds: int | None = None

    @property
    def throughput(self) -> float:
        """The share of the bits that are open."""
        return float(self.code.mean())

    def __repr__(self) -> str:
        standing = "optimal" if self.proven_optimal else "not proven optimal"
        return (
            f"<SearchResult {code_text(self.code)}, min |DFT| {self.min_dft:.5f}, "
            f"throughput {self.throughput:.0%}, {standing}>"
        )


def search(
    bits: int,
    bands: int,
    *,
    objective: str = "invertible",
    alpha: float = 0.5,
    min_throughput: float = 0.0,
    heuristic: bool = False,
    time_budget_s: float | None = None,
    seed: int = 0,
    rounds: int | None = None,
    progress: bool = True,
) -> SearchResult:
    """Find the best aperture code of `bits` bits for a spectrum of `bands` bands.

    objective: with D the smallest magnitude of the code's (bits + bands - 1)-point DFT,
        "invertible" maximises D, with every lag of the autocorrelation non-zero;
        "weighted" maximises alpha · D + (1 - alpha) · the least lag, over all codes;
        "compact" maximises alpha · D - (1 - alpha) · the PSF's side-lobe ratio, with every lag
        non-zero.
    min_throughput: the least share of the bits that must be open.
    heuristic: search by seeded random walks, which reach 128 bits but prove nothing.
    time_budget_s: the heuristic search stops after this long (10 s, or no limit if `rounds` is
        given). The exact search raises InputError if it expects to take longer (an hour).
    seed, rounds: the heuristic search's seed, and the most rounds that it makes.
    progress: show a bar on standard error.

    Of codes that score alike, the one with most light wins, then the larger as a binary number.
    """
    goal = Objective(bits, bands, objective, alpha, min_throughput)
    if time_budget_s is not None and not (isinstance(time_budget_s, Real) and time_budget_s > 0):
        raise InputError(f"the time budget must be a positive number of s, not {time_budget_s!r}")
    check_count("seed", seed, least=0)
    check_count("rounds", rounds)
    if rounds and not heuristic:
        raise InputError("only the heuristic search has rounds: ask for it, or leave them out")
    if heuristic:
        if rounds is None and time_budget_s == math.inf:
            raise InputError(
                "the heuristic search needs a finite time budget or a number of rounds"
            )
        budget_s = time_budget_s or (math.inf if rounds else _HEURISTIC_BUDGET_S)
        best, rounds = heuristic_search(goal, seed or 0, budget_s, rounds, progress)
    else:
        best = exact_search(goal, time_budget_s or _EXACT_BUDGET_S, progress)
    code = parse_code(best.text)
    return SearchResult(
        code, float(goal.scores(code)), float(min_dft(code, goal.bands)), not heuristic, rounds
    )
