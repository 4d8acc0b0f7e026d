"""What every page shares: the templates, the heading and the provenance, and writing the file."""

import base64
import hashlib
import json
import sys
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


def render(template: str, provenance: Mapping[str, Any], **context: Any) -> str:
    """A page, which is headed by what `heading_and_details` finds in the provenance."""
    return _environment().get_template(template).render(heading_and_details(provenance) | context)


def write_page(path: PathLike, page: str, overwrite: bool) -> Path:
    with drafts_of(path, overwrite=overwrite) as (draft,):
        # A name from a file system may hold bytes that are not Unicode.
        draft.write_bytes(page.encode(errors="backslashreplace"))
    return Path(path).expanduser()


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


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


def brief(value: float) -> str:
    """Three figures, with no exponent where the number is short without one."""
    return f"{float(f'{value:.3g}'):g}"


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


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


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
    environment.filters.update(digest=_digest, shorten=shorten, percent=_percent, brief=brief)
    return environment
