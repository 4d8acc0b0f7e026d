"""Find a method or an estimator by name, and check the arguments that a user gives it."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from pkgutil import resolve_name
from typing import Any

from krism.errors import InputError

Function = Callable[..., Any]


def find(kind: str, wanted: str | Function, registry: Mapping[str, str]) -> Function:
    """The function behind a registered name, a "package.module:function", or a callable."""
    if callable(wanted):
        return wanted
    if not isinstance(wanted, str) or (wanted not in registry and ":" not in wanted):
        raise InputError(
            f"unknown {kind} {wanted!r}{suggestion(wanted, registry)}: "
            f"use one of {', '.join(registry)}, or package.module:function"
        )
    try:
        function = resolve_name(registry.get(wanted, wanted))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"cannot load the {kind} {wanted!r} ({error}): check the name and PYTHONPATH"
        ) from error
    if not callable(function):
        raise InputError(f"the {kind} {wanted!r} is not a function: name one that is")
    return function


def name_of(wanted: str | Function, registry: Mapping[str, str]) -> str:
    """The registered name, or else the "package.module:function" that finds it again."""
    if isinstance(wanted, str):
        address = wanted
    else:
        function = getattr(wanted, "func", wanted)  # a functools.partial
        address = f"{function.__module__}:{getattr(function, '__qualname__', 'callable')}"
    return next((name for name, home in registry.items() if home == address), address)


def accepts(function: Function, argument: str) -> bool:
    parameters = inspect.signature(function).parameters
    return argument in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def check_arguments(
    title: str, function: Function, /, *given: Any, also: Iterable[str] = (), **named: Any
) -> None:
    """Refuse arguments that do not fit. `also` holds other names that a stray one may stand for."""
    signature = inspect.signature(function)
    own = list(signature.parameters)[len(given) :]
    try:
        signature.bind(*given, **named)
    except TypeError as error:
        stray = next((name for name in named if name not in own), "")
        near = "" if stray in also else suggestion(stray, [*own, *also])
        raise InputError(
            f"{title}: {error}{near}; its options are {', '.join(own) or 'none'}"
        ) from None


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """None passes: it asks for the default."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and least <= int(value) <= most):  # type: ignore[call-overload]
        span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {span}, not {value!r}")


def suggestion(typed: object, names: Iterable[str]) -> str:
    """A phrase that offers the name nearest to a mistyped one, or "" if none is near."""
    near = get_close_matches(str(typed), list(names), n=1, cutoff=0.7)
    return f" (did you mean {near[0]}?)" if near else ""
