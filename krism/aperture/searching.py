"""The search for an aperture code, and its result."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from krism.aperture.codes import OBJECTIVES, Objective, code_text, min_dft, parse_code
from krism.aperture.exact import exact_search
from krism.aperture.heuristic import heuristic_search
from krism.errors import InputError
from krism.plugins import check_count

if TYPE_CHECKING:
    from krism.instrument.design import Design

_EXACT_BUDGET_S = 3600.0
_HEURISTIC_BUDGET_S = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class SearchResult:
    """The code that a search found.

    Attributes:
        code: (bits,) of 0 and 1, where 1 is open.
        score: The value of the objective. That of "error" is the expected PSNR in dB.
        min_dft: The smallest magnitude of the code's (bits + bands - 1)-point DFT.
        proven_optimal: True after an exact search, and False after any other.
        rounds: How many rounds a search that is not exact made. With its seed, this repeats it.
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
    light: float | None = None,
    design: "Design | None" = None,
) -> SearchResult:
    """Find the best aperture code.

    With D the smallest magnitude of the code's (bits + bands - 1)-point DFT, the objectives are:

    - "invertible" maximises D, with every lag of the autocorrelation non-zero.
    - "weighted" maximises alpha · D + (1 - alpha) · the least lag, over all codes.
    - "compact" maximises alpha · D - (1 - alpha) · the PSF's side-lobe ratio, with every lag
      non-zero.
    - "error" minimises the expected error of a whole acquisition. Its search is always heuristic.

    Of codes that score alike, the one with most light wins, then the larger as a binary number.

    Args:
        bits: The length of the code.
        bands: The number of bands in a spectrum.
        objective: One of the four above.
        alpha: The weight of D in "weighted" and "compact", above 0 and up to 1.
        min_throughput: The least share of the bits that must be open.
        heuristic: Search by seeded random walks, which reach 128 bits but prove nothing.
        time_budget_s: A heuristic search stops after this long (10 s, or no limit if `rounds` is
            given). The exact search raises InputError if it expects to take longer (an hour).
        seed: The seed of a heuristic search.
        rounds: The most rounds that a heuristic search makes.
        progress: Show a bar on standard error.
        light: For "error": the share of the camera's well that the brightest pixel fills in the
            time allowed for a frame, with no mask and a white panel. By default it is 1.
        design: For "error": the bench, whose optics and camera count. By default the paper's.

    Returns:
        The code and its measures.

    Example:
        >>> search(12, 64, progress=False).proven_optimal
        True
    """
    if objective not in (*OBJECTIVES, "error"):
        raise InputError(f"objective must be {', '.join(OBJECTIVES)} or error, not {objective!r}")
    by_error = objective == "error"
    if not by_error and (light is not None or design is not None):
        raise InputError('only the objective "error" takes a light level and a design')
    goal = Objective(bits, bands, OBJECTIVES[0] if by_error else objective, alpha, min_throughput)
    heuristic = heuristic or by_error
    if time_budget_s is not None and not (isinstance(time_budget_s, Real) and time_budget_s > 0):
        raise InputError(f"the time budget must be a positive number of s, not {time_budget_s!r}")
    check_count("seed", seed, least=0)
    check_count("rounds", rounds)
    if rounds and not heuristic:
        raise InputError("only the heuristic search has rounds: ask for it, or leave them out")
    if heuristic and rounds is None and time_budget_s == math.inf:
        raise InputError("the heuristic search needs a finite time budget or a number of rounds")
    budget_s = time_budget_s or (math.inf if rounds else _HEURISTIC_BUDGET_S)
    if by_error:
        # The other objectives need none of the optics, which take long to import.
        from krism.aperture.expected_error import error_search

        best, rounds = error_search(goal, design, light, seed or 0, budget_s, rounds, progress)
    elif heuristic:
        best, rounds = heuristic_search(goal, seed or 0, budget_s, rounds, progress)
    else:
        best = exact_search(goal, time_budget_s or _EXACT_BUDGET_S, progress)
    code = parse_code(best.text)
    score = best.score if by_error else float(goal.scores(code))
    return SearchResult(code, score, float(min_dft(code, goal.bands)), not heuristic, rounds)
