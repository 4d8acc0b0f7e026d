"""Run a method on any bench."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krism.cube.factors import Factors
from krism.errors import InputError
from krism.methods.handover import carried_over
from krism.methods.running import Method, default_method, method_name, start
from krism.model.frames import Bench, Frame, Request
from krism.model.optics import Optics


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
            it is "block", or "lanczos" if `steps` or `time_budget_s` is given.
        steps: How far the method goes. For Lanczos, the pairs of a spectrum and an image.
        max_frames: The most frames. A run ends at a whole product within it, unless it follows an
            earlier cube and finds a new material.
        time_budget_s: The most seconds. A run ends at a whole product within it.
        **arguments: The method's own, such as `offset`, or `start` to follow an earlier cube.

    Returns:
        The frames, in the order in which they were taken.

    Example:
        >>> import numpy as np
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> scene = np.random.default_rng(0).random((6, 8, 3))
        >>> frames = acquire(ArrayBench(scene, optics), optics, max_frames=4)
        >>> [frame.product for frame in frames]
        ['spectrum', 'image', 'image', 'spectrum']
    """
    if not isinstance(optics, Optics):
        raise InputError(f"optics must be a krism.Optics, not a {type(optics).__name__}")
    if not all(callable(getattr(bench, name, None)) for name in ("image", "spectrum")):
        raise InputError("bench must have the methods image(code) and spectrum(mask)")
    if not getattr(bench, "diffracts", True):
        optics = replace(optics, pupil=None)
    if method is None:
        method = default_method(steps=steps, time_budget_s=time_budget_s)
    requests = start(
        method, optics, steps=steps, max_frames=max_frames, time_budget_s=time_budget_s, **arguments
    )
    name = method_name(method)
    frames: list[Frame] = []
    request = next(requests)
    while True:
        frames.append(_expose(bench, optics, request, name))
        try:
            request = requests.send(frames[-1])
        except StopIteration:
            break
    if isinstance(arguments.get("start"), Factors | Mapping):
        frames[0] = replace(frames[0], start=carried_over(arguments["start"]))
    return frames


def _expose(bench: Bench, optics: Optics, request: Request, method: str) -> Frame:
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
    frame = Frame(product, pattern, values, variance, request.group, request.weight, method)
    return replace(frame, purpose=request.purpose)


def _float_copy(array: np.ndarray) -> np.ndarray:
    """Single precision is kept: a scan holds hundreds of frames."""
    array = np.asarray(array)
    return array.astype(np.float32 if array.dtype == np.float32 else float)
