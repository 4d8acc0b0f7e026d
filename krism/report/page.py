"""What every page shares: the templates, the details, and writing the file."""

import base64
import hashlib
import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from krism.files.atomic import drafts_of
from krism.files.source import PathLike

_LONGEST_TEXT = 10_000
_ALL_DETAILS_TEXT = 200_000
_MOST_DETAILS = 300


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


def write_page(path: PathLike, page: str, overwrite: bool) -> Path:
    with drafts_of(Path(path), overwrite=overwrite) as (draft,):
        # A name from a file system may hold bytes that are not Unicode.
        draft.write_bytes(page.encode(errors="backslashreplace"))
    return Path(path).expanduser()


def heading_and_details(details: Mapping[str, Any]) -> dict[str, Any]:
    """The sample and notes that head a page, and the rest as (label, text) rows."""
    rest = dict(details)
    sample, notes = (_text(rest.pop(key, None) or "") for key in ("sample", "notes"))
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
    return {"sample": sample, "notes": notes, "details": rows}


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


def _asset(name: str) -> Markup:
    return Markup((files("krism.report") / "templates" / name).read_text(encoding="utf-8"))


def _digest(script: str) -> str:
    """Lets the page's policy allow this one script and no other."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("krism.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(asset=_asset, version=version("krism"))
    environment.filters.update(digest=_digest, shorten=shorten)
    return environment
