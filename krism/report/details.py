"""Provenance as rows of text, of a length that a page can carry."""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

_LONGEST_TEXT = 10_000
_ALL_DETAILS_TEXT = 200_000
_MOST_DETAILS = 300


def heading_and_details(details: Mapping[str, Any]) -> dict[str, Any]:
    """The sample, notes, date and uid that head a page, and the details as (label, text) rows."""
    rest = dict(details)
    sample, notes = (_text(rest.pop(key, None) or "") for key in ("sample", "notes"))
    # The user's own keys come first, and only once.
    if isinstance(own := rest.pop("metadata", None), Mapping):
        own = {key: value for key, value in own.items() if key not in ("sample", "notes")}
        repeated = [key for key in own if key in rest and _text(rest[key]) == _text(own[key])]
        rest = {"metadata": own} | {k: value for k, value in rest.items() if k not in repeated}
    elif own is not None:
        rest["metadata"] = own
    if isinstance(rest.get("time"), float):
        moment = datetime.fromtimestamp(rest["time"], UTC).astimezone()
        rest["time"] = moment.isoformat(" ", "seconds")
    rows: list[tuple[str, str]] = []
    length = 0
    for label, text in _flatten(rest, ""):
        length += len(label) + len(text)
        if len(rows) == _MOST_DETAILS or length > _ALL_DETAILS_TEXT:
            rows.append(("…", "The rest is in the run."))
            break
        rows.append((label, text))
    date, uid = (_text(rest.get(key) or "") for key in ("time", "uid"))
    return {"sample": sample, "notes": notes, "date": date, "uid": uid, "details": rows}


def shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def _flatten(details: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in details.items():
        label = prefix + str(key).replace("_", " ")
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{label}: ")
        elif value is not None:
            yield shorten(label), _text(value)


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        return shorten(", ".join(map(_text, value)))
    if isinstance(value, Mapping):
        return shorten(json.dumps(dict(value), default=str, ensure_ascii=False))
    return shorten(str(value))
