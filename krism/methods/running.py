"""A running method, a user's too: its checked requests, its budget, and the run's warnings."""

import inspect
import math
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from krism import plugins
from krism.errors import InputError
from krism.methods import region
from krism.methods.budget import TIME, Budget
from krism.methods.signed import measure_signed
from krism.methods.spec import DEFAULT_FRAMES, LIGHT_OPTIONS, Method, RunSpec
from krism.model.frames import PRODUCTS, Frame, Product, Request, Requests
from krism.model.optics import Optics

# A spectrum and an image are the least that makes a cube, however short the time.
LEAST_PRODUCTS = 2
# The frames that may check a cube, beyond those that make it.
_CHECKING_FRAMES = 6


def checked_budget(max_frames: int | None) -> int:
    """The frames that an adaptive method may take."""
    if max_frames is not None and max_frames < 2:
        raise InputError("a cube needs a spectrum and an image: set max_frames to 2 or more")
    return max_frames or DEFAULT_FRAMES


def start(
    method: Method | None,
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    seed: int | None = None,
    time_budget_s: float | None = None,
    clock: Callable[[], float] = time.monotonic,
    **arguments: Any,
) -> "Running":
    """A running method. Wrong arguments raise here, before anything is measured.

    The run ends at a whole product, before one that would pass either budget.

    Args:
        method: A built-in name, "package.module:function", or a generator function.
        optics: The instrument.
        steps: How far the method goes, if it takes that argument.
        max_frames: The most frames. The method is told only if it takes this argument.
        seed: The seed of the method's random patterns, if it takes one.
        time_budget_s: The most seconds, judged by the pace so far.
        clock: Gives the time in seconds.
        **arguments: The method's own; and `tolerance`, `average` and `region`, as `krism.acquire`
            takes them.

    Returns:
        A generator that yields each `Request` and is sent its `Frame`.
    """
    arguments |= {"steps": steps, "max_frames": max_frames, "seed": seed}
    spec = RunSpec.of(method, LIGHT_OPTIONS, time_budget_s=time_budget_s, **arguments)
    return Running(spec, optics, clock)


class Running(Generator[Request, Frame, None]):
    """A method under way. A driver takes the frame for each `request`, and gives it to `answer`.

    Args:
        spec: What was asked for.
        optics: The instrument.
        clock: Gives the time in seconds.

    Attributes:
        request: What the method wants now, or None once the run has ended.
        taken: How many frames it has been given.
        budget: What the run may still spend.
        planned: The frames and the longest exposure that `plan` settled, each 0 if it did not.
        warnings: What the result must say. It is the run's one list of them.
    """

    def __init__(
        self, spec: RunSpec, optics: Optics, clock: Callable[[], float] = time.monotonic
    ) -> None:
        spec.check_region(optics.shape)
        self.spec, self.clock, self.budget = spec, clock, Budget(spec, clock)
        self.taken = self._products = 0
        self.planned = (0, 0.0)
        self.warnings: list[str] = []
        self._field, self._title = optics.shape, f"method {spec.name}"
        self._optics = optics.cropped(*region.slices_of(spec.region)) if spec.region else optics
        self._arguments = spec.method_arguments()
        self._most_frames = spec.max_frames or math.inf
        self._ended_by: str | None = None
        self._is_iterated = False
        self._begin(self._arguments)
        if spec.arguments.get("start") is not None and plugins.accepts(
            spec.function, "full_frames"
        ):
            # A new material gets a full run.
            full_frames = spec.arguments.get("full_frames") or DEFAULT_FRAMES + _CHECKING_FRAMES
            self._most_frames = max(self._most_frames, full_frames)

    def _begin(self, arguments: dict[str, Any]) -> None:
        requests = self.spec.function(self._optics, **arguments)
        if not isinstance(requests, Generator):
            raise InputError(f"{self._title} is not a generator: it must yield each krism.Request")
        if (first := next(requests, None)) is None:
            raise InputError(f"{self._title} asks for no frame: check its arguments")
        first = self._checked(first)
        if first.parts_left >= self._most_frames:
            raise InputError(f"{self._title} needs max_frames of {first.parts_left + 1} or more")
        self._requests, self._arguments = requests, arguments
        self.request: Request | None = first

    @cached_property
    def wanted(self) -> int:
        """The frames that the method would take with no limit of light or time."""
        spec, first = self.spec, self.request
        if first is not None and first.frames_left is not None:
            count = self.taken + 1 + first.frames_left
        elif spec.name == "lanczos" and spec.steps:
            count = 4 * spec.steps - 2
        else:
            count = spec.max_frames or DEFAULT_FRAMES
        return int(min(count, self._most_frames))

    @property
    def frames_to_come(self) -> int:
        """The frames over which what is left is spread, with the one that is wanted now."""
        assert self.request is not None
        told = self.request.frames_left
        count = (self.planned[0] or self.wanted) - self.taken if told is None else told + 1
        most = min(self.planned[0] or math.inf, self._most_frames) - self.taken
        return int(max(min(count, most), self.request.parts_left + 1))

    def plan(self, frames: int = 0, max_exposure_s: float = 0.0) -> None:
        """Before the first frame, start again for fewer frames, or knowing the longest exposure.

        A method is told each only if it has an argument, `max_frames` or `max_exposure_s`, for it.
        """
        self.planned = (frames if frames and frames < self.wanted else 0, max_exposure_s)
        arguments, function = dict(self._arguments), self.spec.function
        if self.planned[0] and plugins.accepts(function, "max_frames"):
            arguments["max_frames"] = frames
        if max_exposure_s and "max_exposure_s" in inspect.signature(function).parameters:
            arguments["max_exposure_s"] = self.spec.arguments.get("max_exposure_s", max_exposure_s)
        told = ("max_frames", "max_exposure_s")
        if any(arguments.get(name) != self._arguments.get(name) for name in told):
            earlier = self._requests
            try:
                self._begin(arguments)
            except InputError:
                return  # It cannot make do with so few, and goes as far as the budget lets it.
            earlier.close()

    def answer(self, frame: Frame, *, timed: bool = True) -> None:
        """Give the method its frame. The run ends if the method or the budget says so.

        Args:
            frame: The answer to `request`.
            timed: False for a stored frame, which the budget allowed when it was taken.
        """
        assert self.request is not None
        was_whole = self.request.parts_left == 0
        self.taken, self._products = self.taken + 1, self._products + was_whole
        box = self.spec.region
        try:
            request = self._checked(
                self._requests.send(region.in_box(frame, box) if box and frame else frame)
            )
        except StopIteration:
            self.request = None
            return
        self.request, frames = request, 1 + request.parts_left
        if self.taken + frames > self._most_frames:
            # A method that was told its frames has made the best of them, unless it has steps too.
            was_told = "max_frames" in self._arguments and self.spec.steps is None
            self.end(None if was_told else "max_frames")
        elif was_whole and timed:
            room, limit = self.budget.room(self.budget.shortest_s)
            is_exempt = limit == TIME and self._products < LEAST_PRODUCTS
            if room < frames * (self.spec.average or 1) and not is_exempt:
                self.end(limit)

    def end(self, limit: str | None = None) -> None:
        """Stop the method, at the limit that this option sets, if any."""
        self.request, self._ended_by = None, limit
        self._requests.close()

    def warn_if_short(self) -> tuple[str, ...]:
        """Once the run has ended, warn if a limit cost it frames. Returns what it added."""
        limit, budget, taken = self._ended_by, self.budget, self.taken
        if limit == "max_frames":
            cause = f"max_frames={self._most_frames} ended the run after {taken} frames"
        elif limit is not None:
            cause = f"{budget.in_words(limit)} ended the run after {taken} frames"
        elif self.planned[0] and taken < self.wanted:
            limits = " or ".join(map(budget.in_words, budget.limits)) or "the budget"
            cause = f"{limits} left room for {taken} of the {self.wanted} frames"
        else:
            return ()
        unfinished = ", before the method had finished" if limit else ""
        self.warnings.append(f"{cause}{unfinished}, so the result is the poorer; raise the limit")
        return (self.warnings[-1],)

    def _checked(self, request: Request) -> Request:
        title, optics = self._title, self._optics
        if not isinstance(request, Request):
            raise InputError(f"{title} yielded a {type(request).__name__}: yield a krism.Request")
        if request.product not in PRODUCTS:
            raise InputError(f"{title} asks for {request.product!r}: ask for 'image' or 'spectrum'")
        shape = optics.pattern_shape(request.product)
        if np.shape(request.pattern) != shape:
            raise InputError(
                f"{title} gave a pattern of shape {np.shape(request.pattern)}: "
                f"the {request.product} needs {shape}"
            )
        if not 0 <= np.min(request.pattern) <= np.max(request.pattern) <= 1:
            raise InputError(
                f"{title} gave a pattern outside 0..1: show it through `measure_signed`"
            )
        if request.then_pattern is not None and (
            request.then not in PRODUCTS
            or np.shape(request.then_pattern) != optics.pattern_shape(request.then)
        ):
            raise InputError(f"{title} gave a then_pattern that does not fit then={request.then!r}")
        if not 0 < request.light <= 1:
            raise InputError(f"{title} asks for light={request.light!r}: ask for above 0, up to 1")
        box = self.spec.region
        return region.on_field(request, box, self._field) if box else request

    def send(self, frame: Frame | None) -> Request:
        """As a generator's: the first request, and then the next for each frame that is sent."""
        if not self._is_iterated:
            self._is_iterated = True
            self.budget.start_clock()
        elif self.request is not None:
            self.budget.lap()
            self.answer(frame)  # type: ignore[arg-type]
        if self.request is None:
            raise StopIteration
        return self.request

    def throw(self, *error: Any) -> Request:
        """As a generator's. The method ends."""
        self.end()
        return super().throw(*error)


def averaged(so_far: Frame, count: int, frame: Frame) -> Frame:
    """The mean of `count` frames of one pattern and exposure, and one more."""
    share = 1 / (count + 1)
    return replace(
        so_far,
        values=(1 - share) * so_far.values + share * frame.values,
        variance=(1 - share) ** 2 * so_far.variance + share**2 * frame.variance,
        exposure_s=so_far.exposure_s and so_far.exposure_s + (frame.exposure_s or 0),
    )


def one_product(optics: Optics, *, product: Product, vector: np.ndarray) -> Requests:
    """The method behind `plans.coded_image` and `plans.coded_spectrum`."""
    yield from measure_signed(product, vector, group=0)
