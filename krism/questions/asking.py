"""What the questions share: putting one to a bench, and its frames."""

from collections.abc import Callable, Sequence
from typing import Any

from krism.acquisition import acquire, check_bench
from krism.errors import InputError
from krism.methods.running import averaged
from krism.model.frames import Bench, Frame
from krism.model.optics import Optics
from krism.plugins import check_count
from krism.questions import answer

MOST_FRAMES = 64
# Where codes diffract, they stand on this level, which keeps the pupil open.
_OFFSET = 13 / 255


def ask(
    bench: Bench, optics: Optics, method: str, arguments_for: Callable[..., Any], *given: Any
) -> Any:
    """Run a question's method, with the arguments for what the user has given, and read it."""
    optics = check_bench(bench, optics)
    arguments = arguments_for(optics, *given)
    return answer(method, acquire(bench, optics, method=method, **arguments), optics, arguments)


def least_level(optics: Optics) -> float:
    """The darkest that a code may be."""
    return 0.0 if optics.pupil is None else _OFFSET


def merged(frames: Sequence[Frame]) -> list[Frame]:
    """The frames, with those of one pattern averaged."""
    means: dict[bytes, tuple[Frame, int]] = {}
    for frame in frames:
        so_far, count = means.get(key := frame.pattern.tobytes(), (frame, 0))
        means[key] = averaged(so_far, count, frame) if count else frame, count + 1
    return [frame for frame, _ in means.values()]


def check_frames(max_frames: int, least: int = 1) -> None:
    check_count("max_frames", 0 if max_frames is None else max_frames, least)
    if max_frames > MOST_FRAMES:
        raise InputError(f"a question takes at most {MOST_FRAMES} frames; for more, acquire a cube")
