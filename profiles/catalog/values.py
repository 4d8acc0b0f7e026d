"""The stored form of whatever a device reads: an array in a file of its own, or JSON."""

from collections.abc import Iterator, Mapping
from datetime import date
from enum import Enum
from os import PathLike, fspath
from typing import Any

import numpy as np

from krism.errors import InputError
from plans.documents import Document

DEEPEST = 32


def stored_form(key: str, value: Any) -> Any:
    """A little-endian array, or else plain JSON. What is neither is refused by its key."""
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        try:
            array = np.asarray(value)
        except ValueError:
            return as_json(value, key)
        kind = array.dtype.kind
        if kind in "cMm" or (array.ndim and kind in "biufS") or array.dtype.names:
            if not array.dtype.hasobject:
                return array.astype(array.dtype.newbyteorder("<"), order="C", copy=False)
        elif not isinstance(value, list | tuple):
            value = array
    return np.asarray(value) if isinstance(value, complex) else as_json(value, key)


def as_json(value: Any, key: str, depth: int = 0) -> Any:
    """`value` in JSON's own types. `key` names it in a refusal."""
    if value is None or type(value) in (str, float, int, bool):
        return value
    if depth > DEEPEST:
        raise InputError(f"{key!r} is nested too deeply to be stored; flatten it")
    if isinstance(value, Mapping):
        # A configuration is tables within tables, and the key under "data" is the signal's.
        return {
            str(name): as_json(item, str(name) if key in ("", "data") else key, depth + 1)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple | range | set | frozenset):
        return [as_json(item, key, depth + 1) for item in value]
    for kinds, convert in _CONVERSIONS:
        if isinstance(value, kinds):
            return as_json(convert(value), key, depth + 1)
    raise InputError(
        f"{key!r} holds a value of type {type(value).__name__}, which cannot be stored; "
        "have it read numbers, text or an array"
    )


_CONVERSIONS: tuple[tuple[Any, Any], ...] = (
    (Enum, lambda member: member.value),
    (np.floating, float),
    (np.ndarray | np.generic, lambda array: array.tolist()),
    (PathLike, fspath),
    (date, lambda day: day.isoformat()),
    (str | complex, str),
    (int, int),
    (float, float),
)


def document_as_json(name: str, document: Mapping[str, Any]) -> Document:
    if name != "descriptor":
        return as_json(document, "")
    keys = document["data_keys"]
    if clash := next((key for key in keys if f"ts_{key}" in keys), None):
        raise InputError(
            f"the key 'ts_{clash}' cannot be stored beside {clash!r}, as Tiled gives that name to "
            "the timestamps; rename one of them"
        )
    rest = {key: value for key, value in document.items() if key != "configuration"}
    settings = {name: as_json(of, "") for name, of in document.get("configuration", {}).items()}
    return as_json(rest, "") | {"configuration": settings}


def single_documents(name: str, document: Any) -> Iterator[tuple[str, Any]]:
    """The document, or each one of a page."""
    if name in ("event_page", "datum_page"):
        import event_model

        single = name.removesuffix("_page")
        yield from ((single, each) for each in getattr(event_model, f"unpack_{name}")(document))
    else:
        yield name, document
