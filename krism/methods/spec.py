"""The table of methods, and what was asked of a run.

That is one value, checked once, which the flags, the plans, the queue and stored runs all use.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Self

from krism import plugins
from krism.errors import InputError

METHODS = {
    "block": "krism.methods.block:block",
    "lanczos": "krism.methods.lanczos:lanczos",
    "scan": "krism.methods.fixed:scan",
    "hadamard": "krism.methods.fixed:hadamard",
    "rowcol": "krism.methods.fixed:rowcol",
    "multiplexed": "krism.methods.fixed:multiplexed",
}
# Methods that have a plan of their own, and are run, stored and replayed like the others.
QUESTIONS = {
    "classify": "krism.questions.materials:tell_apart",
    "measure_image": "krism.questions.filters:filter_pair",
    "measure_spectrum": "krism.questions.regions:region_masks",
    "bench": "krism.questions.algorithms:asked",
    "product": "krism.methods.running:one_product",
}

DEFAULT_METHOD = "block"
# What the paper takes for its six spectra and six images.
DEFAULT_FRAMES = 22

Method = str | Callable[..., Any]
Box = tuple[int, int, int, int]

MOST_FRAMES = 10_000
MOST_AVERAGED = 1_000
MOST_RUNS = 100_000
LONGEST_INTERVAL_S = 30 * 86_400
# These need a camera whose exposure can be set, which a `Bench` does not have.
LIGHT_OPTIONS = ("exposure_s", "total_exposure_s", "max_open_s", "filter")
# A user's method may have arguments of these names, and the run then leaves them to it.
YIELDED = ("tolerance", "average", "region", "total_exposure_s")
# A stored run has these under "arguments", with the method's own, and the others under "exposure".
_STORED_AS_ARGUMENTS = ("steps", "max_frames", "tolerance", "time_budget_s", "seed")


def _option(flag: str | None, kind: type, metavar: Any, meaning: str, **limits: float) -> Any:
    about = {"flag": flag, "kind": kind, "metavar": metavar, "meaning": meaning, **limits}
    return field(default=None, metadata=about)


def _count(flag: str, meaning: str, most: int = MOST_FRAMES) -> Any:
    return _option(flag, int, "N", meaning, least=1, most=most)


def _seconds(flag: str, meaning: str) -> Any:
    return _option(flag, float, "SECONDS", meaning, least=0)


@dataclass(frozen=True)
class RunSpec:
    """A method, its own `arguments`, and the options that `plans.acquire` explains.

    `RunSpec.of` makes one from keywords. Each option's field also describes its flag.
    """

    method: Method = DEFAULT_METHOD
    arguments: Mapping[str, Any] = field(default_factory=dict)
    steps: int | None = _count("--steps", "the paper's Lanczos, with so many pairs")
    max_frames: int | None = _count(
        "--max-frames", "the most coded frames (default: 22, and up to 6 that check the cube)"
    )
    tolerance: float | None = _option(
        "--tolerance", float, "SHARE", "go on until the error is this share", least=0, most=1
    )
    seed: int | None = _option(None, int, "N", "seeds random patterns", least=0)
    region: tuple[int, int, int, int] | None = _option(
        "--region", tuple, ("R0", "R1", "C0", "C1"), "acquire this box, without R1 and C1"
    )
    average: int | None = _count("--average", "repeat each frame N times", MOST_AVERAGED)
    exposure_s: float | None = _seconds("--exposure", "of every frame (default: automatic)")
    total_exposure_s: float | None = _seconds("--total-exposure", "the most for all the frames")
    max_open_s: float | None = _seconds("--max-open", "the longest that the shutter is open in all")
    time_budget_s: float | None = _seconds("--time-budget", "end within this time")
    filter: str | None = _option(
        "--filter", str, "NAME", "a filter's name, or open (default: as the wheel stands)"
    )

    def __post_init__(self) -> None:
        for name, about in OPTIONS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked(name, value, about))

    @classmethod
    def of(
        cls, method: Method | None = None, own: Collection[str] = (), /, **keywords: Any
    ) -> Self:
        """Sort keywords into the run's options and the method's arguments, and check them all.

        Args:
            method: A name, "package.module:function", or a function. By default it is "block", or
                "lanczos" if `steps` is given.
            own: Names that are the method's arguments here, though an option has them too.
            **keywords: The options and the arguments. An option that is None was not given.
        """
        method = default_method(keywords.get("steps")) if method is None else method
        given = {k: v for k, v in keywords.items() if v is not None or k not in OPTIONS or k in own}
        if method_name(method) not in METHODS | QUESTIONS:
            function = find_method(method)
            own = [*own, *(name for name in YIELDED if plugins.accepts(function, name))]
        options = {name: given.pop(name) for name in OPTIONS if name in given and name not in own}
        spec = cls(method, given, **options)
        title = f"method {spec.name}"
        plugins.check_arguments(title, spec.function, None, also=OPTIONS, **spec.method_arguments())
        return spec

    @classmethod
    def stored(cls, header: Mapping[str, Any], method: Method | None = None) -> Self:
        """That of a stored run. `method` stands in for one that cannot be imported by its name."""
        options = {**header["arguments"], **header.get("exposure", {})}
        return cls.of(method or header["method"], **options)

    def header(self) -> dict[str, Any]:
        """The entries of a run's start document."""
        given = {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}
        arguments = {name: given.pop(name) for name in _STORED_AS_ARGUMENTS if name in given}
        return {
            "method": self.name,
            "arguments": {**arguments, **self.arguments},
            "exposure": {"exposure_s": None, "max_open_s": None, **given},
        }

    @property
    def name(self) -> str:
        """The method's name, as frames and stored runs carry it."""
        return method_name(self.method)

    @property
    def function(self) -> Callable[..., Any]:
        """The method's generator function."""
        return find_method(self.method)

    def method_arguments(self) -> dict[str, Any]:
        """What the method is called with. It is told `max_frames` and `seed` if it takes them."""
        told = [name for name in ("max_frames", "seed") if plugins.accepts(self.function, name)]
        options = {name: getattr(self, name) for name in ("steps", "tolerance", *told)}
        return {k: v for k, v in options.items() if v is not None} | dict(self.arguments)

    def check_region(self, shape: tuple[int, int]) -> None:
        """Refuse a region that lies outside a field of this shape."""
        if self.region and (self.region[1] > shape[0] or self.region[3] > shape[1]):
            raise InputError(
                f"region must lie within the field's {shape[0]} rows and {shape[1]} columns, "
                f"and {' '.join(map(str, self.region))} does not"
            )


OPTIONS: dict[str, Mapping[str, Any]] = {f.name: f.metadata for f in fields(RunSpec) if f.metadata}


def check_series(repeat: int, every_s: float) -> None:
    """Refuse a count of runs, or an interval in seconds, that makes no series."""
    if not (isinstance(repeat, Integral) and 1 <= int(repeat) <= MOST_RUNS):
        raise InputError(f"repeat must be from 1 to {MOST_RUNS} runs, not {repeat!r}")
    if not (isinstance(every_s, Real) and 0 <= float(every_s) <= LONGEST_INTERVAL_S):
        raise InputError(
            f"every_s must be an interval from 0 to {LONGEST_INTERVAL_S} seconds, not {every_s!r}"
        )


def default_method(steps: int | None) -> str:
    """The method that runs when none is named. Steps are the paper's."""
    return DEFAULT_METHOD if steps is None else "lanczos"


def method_name(method: Method) -> str:
    """The name that frames and stored runs carry."""
    if not (isinstance(method, str) or callable(method)):
        find_method(method)
    return plugins.name_of(method, METHODS | QUESTIONS)


def find_method(method: Method) -> Callable[..., Any]:
    """The function behind a name."""
    is_question = isinstance(method, str) and method in QUESTIONS
    return plugins.find("method", method, QUESTIONS if is_question else METHODS)


def _checked(name: str, value: Any, about: Mapping[str, Any]) -> Any:
    """The value as the plain type that a run can store."""
    kind, most = about["kind"], about.get("most", math.inf)
    if kind is int:
        plugins.check_count(name, value, about["least"], most)
    elif kind is float:
        if not (
            isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < most
        ):
            wanted = "a share above 0 and below 1" if most == 1 else "a positive number of seconds"
            raise InputError(f"{name} must be {wanted}, not {value!r}")
    elif kind is tuple:
        return _box(value)
    return kind(value)


def _box(region: Any) -> Box:
    """From (R0, R1, C0, C1), or from a pair of slices or of (start, stop)."""
    try:
        spans = region if len(region) == 2 else [region[:2], region[2:]]
        spans = [
            (s.start or 0, s.stop) if isinstance(s, slice) and not s.step else s for s in spans
        ]
        (top, bottom), (left, right) = spans
        are_whole = all(isinstance(edge, Integral) for edge in (top, bottom, left, right))
        if are_whole and 0 <= top < bottom and 0 <= left < right:
            return int(top), int(bottom), int(left), int(right)
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        "region must be four whole numbers R0 R1 C0 C1, with 0 <= R0 < R1 and 0 <= C0 < C1, "
        f"not {' '.join(repr(region).split()):.60}"
    )
