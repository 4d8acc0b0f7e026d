"""What a run may spend, in frames, light and time, and how that is spread over its frames."""

import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

from krism.methods.spec import RunSpec

EXPOSURE, OPEN, TIME = "total_exposure_s", "max_open_s", "time_budget_s"
_WORDS = {EXPOSURE: "of exposure", OPEN: "of open shutter", TIME: "for the run"}
# Frames are worth more than light: an eighth of the light costs about 1 dB, and half of the frames
# several. So none is given up until an exposure is shorter than this share of its overhead.
_LEAST_DUTY = 0.2
_TIMINGS_KEPT = 15
# This share of a limit is left, so that the exposures keep within it however they are added up.
_ROUNDING = 1e-7


class Budget:
    """Three accounts in seconds, each charged for every lit exposure and for its overhead.

    The exposure's overhead is the camera's rounding. That of the open shutter has the readout and
    the shutter's travel, and that of time also has settling. They are learnt as the run goes.

    Args:
        spec: The run, with its limits.
        clock: Gives the time in seconds.

    Attributes:
        limits: The seconds that each account allows, by the name of its option.
        shortest_s: The shortest exposure that a frame can have.
        full_s: An exposure that fills the camera, so that a longer one is never needed.
        check_s: The exposure that is kept back for a closing check, if there is to be one.
        switch_s: A frame's share of the time for which the light path will settle.
    """

    def __init__(self, spec: RunSpec, clock: Callable[[], float]) -> None:
        self.limits: dict[str, float] = {n: s for n in _WORDS if (s := getattr(spec, n))}
        self.shortest_s = self.full_s = self.switch_s = 0.0
        self.check_s: float | None = None
        self._clock = clock
        self._spent_s = dict.fromkeys(_WORDS, 0.0)
        self._timings = {name: deque[float](maxlen=_TIMINGS_KEPT) for name in _WORDS}
        self._guesses_s = dict.fromkeys(_WORDS, 0.0)
        self.start_clock()

    def start_clock(self) -> None:
        """Count the run's time from now."""
        self._began_s = self._lap_s = self._clock()

    def expect(self, open_overhead_s: float, time_overhead_s: float) -> None:
        """Set the shutter's overhead until it is measured, and the least that a frame's can be."""
        self._guesses_s |= {OPEN: open_overhead_s, TIME: time_overhead_s}

    def charge(self, exposure_s: float, open_s: float | None, asked_s: float | None = None) -> None:
        """Count a lit exposure, and learn its overheads.

        Args:
            exposure_s: As the camera took it.
            open_s: The time for which the shutter was open, if that was measured.
            asked_s: The exposure that was asked for. None for light that tells nothing of others.
        """
        self._spent_s[EXPOSURE] += exposure_s
        self._spent_s[OPEN] += exposure_s + self._guesses_s[OPEN] if open_s is None else open_s
        for name, took_s in ((EXPOSURE, exposure_s), (OPEN, open_s)):
            if took_s is not None and asked_s is not None:
                self._timings[name].append(max(took_s - asked_s, 0))

    def lap(self, own_s: float | None = 0.0) -> None:
        """Time a frame, of which `own_s` was no overhead. With None it tells nothing of others."""
        before_s, self._lap_s = self._lap_s, self._clock()
        if own_s is not None:
            self._timings[TIME].append(max(self._lap_s - before_s - own_s, 0))

    def share_s(self, exposures: int, in_product: int) -> float:
        """The longest that each of so many exposures may be, of which some must come now."""
        shares = [max(self._share_s(name, exposures), self._least_s(name)) for name in self.limits]
        hard = [self._share_s(name, in_product) for name in self.limits if name != TIME]
        return min([*shares, *hard], default=math.inf)

    def room(self, exposure_s: float | None = None) -> tuple[float, str]:
        """How many more exposures fit, by default the shortest worth taking; and in what limit."""
        counts = [(math.inf, "")]
        for name in self.limits:
            each_s = (exposure_s or self._least_s(name)) + self._overhead_s(name)
            if each_s > 0:
                counts.append((math.floor(self._free_s(name) / each_s + 1e-9), name))
        return min(counts)

    def light_left_s(self) -> tuple[float, str]:
        """The longest exposure that is sure to stay within the limits of light, and the tighter."""
        return min(
            (self.limits.get(name, math.inf) - self._spent_s[name] - self._worst_s(name), name)
            for name in (EXPOSURE, OPEN)
        )

    @property
    def shutter_seems_slow(self) -> bool:
        """Whether it has been timed at over twice what was expected, which may be chance."""
        return self._overhead_s(OPEN) > 2 * self._guesses_s[OPEN]

    def in_words(self, name: str) -> str:
        """A limit, as a phrase."""
        return f"the limit of {self.limits[name]:g} s {_WORDS[name]}"

    def _overhead_s(self, name: str) -> float:
        # The median, since a method thinks long before a few frames, and a first frame is slow.
        usual_s = median_low(self._timings[name] or [self._guesses_s[name]])
        return max(usual_s, self._guesses_s[TIME]) + self.switch_s if name == TIME else usual_s

    def _least_s(self, name: str) -> float:
        return max(self.shortest_s, min(_LEAST_DUTY * self._overhead_s(name), self.full_s))

    def _free_s(self, name: str) -> float:
        spent_s = self._clock() - self._began_s if name == TIME else self._spent_s[name]
        check_s = 0.0 if self.check_s is None else self.check_s + self._overhead_s(name)
        # The worst overhead so far must fit too, since a limit of light is never passed.
        spare_s = 0.0 if name == TIME else self._worst_s(name) - self._overhead_s(name)
        return self.limits[name] - spent_s - check_s - spare_s

    def _worst_s(self, name: str) -> float:
        rounding_s = _ROUNDING * self.limits.get(name, 0.0)
        return max(self._timings[name], default=self._guesses_s[name]) + rounding_s

    def _share_s(self, name: str, exposures: int) -> float:
        return self._free_s(name) / exposures - self._overhead_s(name)
