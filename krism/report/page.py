"""What every page shares: the templates, the details, and writing the file."""

import base64
import hashlib
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from krism.files.atomic import drafts_of
from krism.files.source import PathLike
from krism.report.details import shorten


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


def write_page(path: PathLike, page: str, overwrite: bool) -> Path:
    with drafts_of(Path(path), overwrite=overwrite) as (draft,):
        # A name from a file system may hold bytes that are not Unicode.
        draft.write_bytes(page.encode(errors="backslashreplace"))
    return Path(path).expanduser()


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
