"""What a start document may hold."""

import math
from collections.abc import Mapping
from datetime import date
from os import PathLike, fspath
from typing import Any

import numpy as np

from krism.errors import InputError
from profiles.catalog.index_rows import LARGEST_NUMBER

DEEPEST = 32


def check_metadata(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata as plain JSON. What storing would refuse or alter is refused by name."""
    return _plain(metadata, ())


def _plain(value: Any, place: tuple[str, ...]) -> Any:
    if len(place) > DEEPEST:
        raise _refusal(place[:2], "is nested too deeply")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, PathLike):
        value = fspath(value)
    if isinstance(value, date):
        value = value.isoformat()
    if isinstance(value, Mapping):
        return {_key(key, place): _plain(item, (*place, key)) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, (*place, str(index))) for index, item in enumerate(value)]
    if isinstance(value, str):
        return _text(value, place)
    if isinstance(value, float) and not math.isfinite(value):
        raise _refusal(place, f"is {value}")
    if isinstance(value, int | float) and abs(value) > LARGEST_NUMBER:
        raise _refusal(place, "is a number beyond 9e15")
    if value is None or isinstance(value, int | float):
        return value
    raise _refusal(place, f"is a {type(value).__name__}")


def _key(key: Any, place: tuple[str, ...]) -> str:
    if not isinstance(key, str) or not key or "." in key or "/" in key:
        raise InputError(
            f"the metadata key {key!r} cannot be stored; use text without a dot or a slash"
        )
    return _text(key, place)


def _text(text: str, place: tuple[str, ...]) -> str:
    if "\0" in text or text != text.encode(errors="replace").decode():
        raise _refusal(place, "holds a NUL or bytes that are not text")
    return text


def _refusal(place: tuple[str, ...], fault: str) -> InputError:
    return InputError(
        f"the metadata {'.'.join(place)!r} {fault}, which cannot be stored; "
        "use text, finite numbers, lists and tables"
    )
