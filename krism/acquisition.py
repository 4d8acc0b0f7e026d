"""Run a method on any bench."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.methods.handover import carried_over
from krism.methods.running import LEAST_PRODUCTS, Running, averaged, start
from krism.methods.spec import Method
from krism.model.frames import Bench, Frame, Request
from krism.model.optics import Optics
from krism.plugins import accepts


def acquire(
    bench: Bench,
    optics: Optics,
    *,
    method: Method | None = None,
    steps: int | None = None,
    max_frames: int | None = None,
    time_budget_s: float | None = None,
    **arguments: Any,
) -> list[Frame]:
    """Measure a scene, and return every exposure for `reconstruct`.

    Args:
        bench: The instrument, or anything else that gives images and spectra.
        optics: The model of that instrument.
        method: A built-in name, "package.module:function", or a generator function. By default
            it is "block", or "lanczos" if `steps` is given.
        steps: How far the method goes. For Lanczos, the pairs of a spectrum and an image.
        max_frames: The most frames. A run ends at a whole product within it, unless it follows an
            earlier cube and finds a new material.
        time_budget_s: The most seconds. The method is planned for the frames that fit, by the
            pace of the first, and the run ends at a whole product within it.
        **arguments: The method's own, such as `offset`, or `start` to follow an earlier cube; and
            three more, unless a method of your own has an argument of that name. With `tolerance`
            the default method goes on until the RMS error is that share of the cube's RMS.
            `average` repeats each frame so many times, which counts as one. `region`, as
            (R0, R1, C0, C1) without R1 and C1, keeps the masks and the cube to that box.

    Returns:
        The frames, in the order in which they were taken. If a limit cut the run short, they
        carry that warning to the cube.

    Example:
        >>> import numpy as np
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> scene = np.random.default_rng(0).random((6, 8, 3))
        >>> frames = acquire(ArrayBench(scene, optics), optics, max_frames=4)
        >>> [frame.product for frame in frames]
        ['spectrum', 'image', 'image', 'spectrum']
    """
    optics = check_bench(bench, optics)
    options: dict[str, Any] = {
        "steps": steps,
        "max_frames": max_frames,
        "time_budget_s": time_budget_s,
    }
    running = start(method, optics, **options, **arguments)
    frames: list[Frame] = []
    while (request := running.request) is not None:
        frame = _measure(bench, optics, request, running)
        if not frames and time_budget_s and _has_replanned(bench, optics, running):
            continue
        frames.append(frame)
        running.answer(frame)
    frames[-1] = replace(frames[-1], warnings=running.warn_if_short())
    if isinstance(arguments.get("start"), LowRankCube | Mapping):
        frames[0] = replace(frames[0], start=carried_over(arguments["start"]))
    return frames


def check_bench(bench: Bench, optics: Optics) -> Optics:
    """Refuse what is no bench. Returns the optics, without a pupil if it does not diffract."""
    if not isinstance(optics, Optics):
        raise InputError(f"optics must be a krism.Optics, not a {type(optics).__name__}")
    if not all(callable(getattr(bench, name, None)) for name in ("image", "spectrum")):
        raise InputError("bench must have the methods image(code) and spectrum(mask)")
    diffracts = getattr(bench, "diffracts", None)
    return optics if diffracts is None or diffracts else replace(optics, pupil=None)


def _has_replanned(bench: Bench, optics: Optics, running: Running) -> bool:
    """Plan for the pace of the first frame. True if the method now begins with another."""
    first, average = running.request, running.spec.average or 1
    if first is None or running.planned[0] or not accepts(running.spec.function, "max_frames"):
        return False
    if 1 + running.budget.room()[0] // average < running.wanted:
        # A bench may be slow only the first time.
        _measure(bench, optics, first, running)
        running.plan(int(min(max(1 + running.budget.room()[0] // average, LEAST_PRODUCTS), 1e9)))
    assert running.request is not None
    return not np.array_equal(running.request.pattern, first.pattern)


def _measure(bench: Bench, optics: Optics, request: Request, running: Running) -> Frame:
    frame = _expose(bench, optics, request)
    running.budget.lap()
    for count in range(1, running.spec.average or 1):
        frame = averaged(frame, count, _expose(bench, optics, request))
        running.budget.lap()
    spec, diffracts = running.spec, getattr(bench, "diffracts", None)
    frame = replace(frame, region=spec.region, tolerance=spec.tolerance)
    return replace(frame, method=spec.name, diffracts=diffracts)


def _expose(bench: Bench, optics: Optics, request: Request) -> Frame:
    product, shape = request.product, optics.values_shape(request.product)
    pattern = _float_copy(request.pattern)
    # Both sides get copies: a bench may reuse its buffers, or write into the pattern.
    answer = getattr(bench, product)(pattern.astype(float))
    try:
        values, variance = map(_float_copy, answer)
    except (TypeError, ValueError):
        raise InputError(f"bench.{product} must return (values, variance), two arrays") from None
    if values.shape != shape or variance.shape not in (shape, ()):
        raise InputError(
            f"bench.{product} returned shapes {values.shape} and {variance.shape}: "
            f"the optics call for {shape}"
        )
    variance = np.broadcast_to(variance, shape)
    if not np.isfinite(values).all():
        raise InputError(
            f"bench.{product} returned NaN or infinity: "
            "give an unknown value as any number, with an infinite variance"
        )
    if not (variance >= 0).all():
        raise InputError(f"bench.{product} returned a variance that is negative or NaN")
    frame = Frame(product, pattern, values, variance, request.group, request.weight)
    return replace(frame, purpose=request.purpose)


def _float_copy(array: np.ndarray) -> np.ndarray:
    """Single precision is kept: a scan holds hundreds of frames."""
    array = np.asarray(array)
    return array.astype(np.float32 if array.dtype == np.float32 else float)
