"""Start any method, a user's too, and hold it to a budget of frames and of time."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from krism import plugins
from krism.errors import InputError
from krism.model.frames import PRODUCTS, Request, Requests
from krism.model.optics import Optics

Method = str | Callable[..., Requests]

METHODS = {
    "lanczos": "krism.methods.lanczos:lanczos",
    "block": "krism.methods.block:block",
    "scan": "krism.methods.scan:scan",
    "hadamard": "krism.methods.hadamard:hadamard",
    "rowcol": "krism.methods.rowcol:rowcol",
    "multiplexed": "krism.methods.multiplexed:multiplexed",
}

DEFAULT_METHOD = "block"
# What the paper takes for its six spectra and six images.
DEFAULT_FRAMES = 22

# A spectrum and an image are the least that makes a cube, however short the time.
PRODUCTS_BEFORE_TIMING = 2


def default_method(*, steps: int | None = None, time_budget_s: float | None = None) -> str:
    """The method that runs when none is named.

    Args:
        steps: The number of Lanczos steps that were asked for, if any.
        time_budget_s: The time limit, if any. Lanczos gives the best cube when it is cut short.

    Returns:
        `DEFAULT_METHOD`, or "lanczos" if either is given.
    """
    return DEFAULT_METHOD if steps is None and time_budget_s is None else "lanczos"


def checked_budget(max_frames: int | None) -> int:
    """The frames that an adaptive method may take."""
    if max_frames is not None and max_frames < 2:
        raise InputError("a cube needs a spectrum and an image: set max_frames to 2 or more")
    return max_frames or DEFAULT_FRAMES


def method_name(method: Method) -> str:
    """The name that frames and stored runs carry."""
    return plugins.name_of(method, METHODS)


def start(
    method: Method,
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    seed: int | None = None,
    time_budget_s: float | None = None,
    clock: Callable[[], float] = time.monotonic,
    **arguments: Any,
) -> Requests:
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
        **arguments: The method's own.

    Returns:
        A generator that yields each `Request` and is sent its `Frame`.
    """
    function = plugins.find("method", method, METHODS)
    title = f"method {method_name(method)}"
    plugins.check_count("steps", steps)
    plugins.check_count("max_frames", max_frames)
    plugins.check_count("seed", seed, least=0)
    if time_budget_s is not None and not (isinstance(time_budget_s, Real) and time_budget_s > 0):
        raise InputError(f"time_budget_s must be a positive number, not {time_budget_s!r}")
    if steps is not None:
        arguments["steps"] = steps
    for name, value in (("max_frames", max_frames), ("seed", seed)):
        if value is not None and plugins.accepts(function, name):
            arguments[name] = value
    plugins.check_arguments(title, function, optics, **arguments)

    requests = function(optics, **arguments)
    if not isinstance(requests, Generator):
        raise InputError(f"{title} is not a generator: it must yield each krism.Request")
    first = next(requests, None)
    if first is None:
        raise InputError(f"{title} asks for no frame: check its arguments")
    _check_request(title, first, optics)
    if max_frames is not None and first.parts_left >= max_frames:
        raise InputError(f"{title} needs max_frames of {first.parts_left + 1} or more")
    if arguments.get("start") is not None and plugins.accepts(function, "full_frames"):
        # A new material gets a full run.
        max_frames = max(max_frames or 0, arguments.get("full_frames", DEFAULT_FRAMES))
    return _supervise(title, requests, first, optics, _Budget(max_frames, time_budget_s, clock))


@dataclass(frozen=True)
class _Budget:
    frames: int | None
    time_s: float | None
    clock: Callable[[], float]


def _supervise(
    title: str, requests: Requests, request: Request, optics: Optics, budget: _Budget
) -> Requests:
    began_s = budget.clock()
    frames = products = 0
    with closing(requests):
        while True:
            frame = yield request
            frames += 1
            product_is_whole = request.parts_left == 0
            products += product_is_whole
            try:
                request = requests.send(frame)
            except StopIteration:
                return
            _check_request(title, request, optics)
            frames_by_then = frames + 1 + request.parts_left
            if budget.frames is not None and frames_by_then > budget.frames:
                return
            if budget.time_s and product_is_whole and products >= PRODUCTS_BEFORE_TIMING:
                seconds_by_then = (budget.clock() - began_s) * frames_by_then / frames
                if seconds_by_then > budget.time_s:
                    return


def _check_request(title: str, request: Request, optics: Optics) -> None:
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
        raise InputError(f"{title} gave a pattern outside 0..1: show it through `measure_signed`")
    if request.then_pattern is not None and (
        request.then not in PRODUCTS
        or np.shape(request.then_pattern) != optics.pattern_shape(request.then)
    ):
        raise InputError(f"{title} gave a then_pattern that does not fit then={request.then!r}")
    if not 0 < request.light <= 1:
        raise InputError(f"{title} asks for light={request.light!r}: ask for above 0, up to 1")
