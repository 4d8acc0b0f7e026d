"""Find a method or an estimator by name, and check the arguments that a user gives it."""

import inspect
from collections.abc import Callable, Mapping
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
            f"unknown {kind} {wanted!r}: use one of {', '.join(registry)}, "
            "or package.module:function"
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


def check_arguments(title: str, function: Function, *given: Any, **named: Any) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(*given, **named)
    except TypeError as error:
        options = ", ".join(list(signature.parameters)[len(given) :]) or "none"
        raise InputError(f"{title}: {error}; its options are {options}") from None


def check_count(name: str, value: object, least: int = 1) -> None:
    """None passes: it asks for the default."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and int(value) >= least):  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
