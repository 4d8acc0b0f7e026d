"""Open a catalog, or say why not. There is no fallback to temporary storage."""

import atexit
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from tiled.client import from_uri

from krism.errors import InputError, KrismError

SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}
URL_SCHEMES = ("http://", "https://")
SERVER_DEADLINE_S = 20.0


class Catalog(CatalogOfBlueskyRuns):
    """A databroker catalog that can be closed. `folder` is None unless it is embedded."""

    folder: Path | None = None
    _release: Callable[[], None] | None = None

    def close(self) -> None:
        release, self._release = self._release, None
        if release:
            atexit.unregister(release)
            release()

    def __enter__(self) -> "Catalog":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_catalog(folder_or_url: str | os.PathLike[str], *, create: bool = False) -> Catalog:
    """The databroker catalog in a folder, on a Tiled server, or in a file from `krism pack`.

    A server's API key comes from the environment variable TILED_API_KEY.
    create: open it for writing, and make the folder if there is none.
    """
    location = os.fspath(folder_or_url)
    try:
        with ExitStack() as undo:
            if location.startswith(URL_SCHEMES):
                catalog = _on_server(location, undo)
            elif "://" in location:
                raise InputError(f"the catalog {shown(location)} is neither a folder nor http(s)")
            elif Path(location).expanduser().is_file() and not create:
                catalog = _in_pack(Path(location).expanduser(), undo)
            else:
                catalog = _in_folder(Path(location).expanduser(), create, undo)
            # A catalog that cannot answer this would fail later, with the hardware running.
            len(catalog)
            catalog._release = undo.pop_all().close
            # This also keeps it open for a run that outlives it, as in `open_catalog(folder)[-1]`.
            atexit.register(catalog._release)
            return catalog
    except KrismError:
        raise
    except Exception as error:
        remedy = (
            "check the address, and that TILED_API_KEY is set"
            if location.startswith(URL_SCHEMES)
            else "check the folder and its permissions, or name another with --catalog"
        )
        raise KrismError(
            f"cannot open the catalog {shown(location)} ({cause_of(error)}); {remedy}"
        ) from None


def shown(location: str) -> str:
    """A location without the secrets that a URL may hold."""
    if "://" not in location:
        return location
    parts = urlsplit(location)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def cause_of(error: BaseException) -> str:
    """The first line of the failure at the root, with any URL in it as `shown`."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    words = (str(error).strip().partition("\n")[0] or type(error).__name__).split()
    return " ".join(shown(word.strip("'\"")) if "://" in word else word for word in words)[:300]


def _as_catalog(client: Any) -> Catalog:
    attributes = client.item["attributes"]
    if SPEC not in attributes["specs"]:
        # A plain `tiled serve` does not know that it holds runs.
        attributes["specs"] = [SPEC, *attributes["specs"]]
    return Catalog(client.context, item=client.item, structure_clients=client.structure_clients)


def _on_server(url: str, undo: ExitStack) -> Catalog:
    client = from_uri(url, timeout=SERVER_DEADLINE_S)
    undo.callback(client.context.close)
    return _as_catalog(client)


def _in_folder(folder: Path, create: bool, undo: ExitStack) -> Catalog:
    from profiles.catalog.embedded import serving

    catalog = _as_catalog(undo.enter_context(serving(folder.resolve(), create)))
    catalog.folder = folder.resolve()
    return catalog


def _in_pack(path: Path, undo: ExitStack) -> Catalog:
    from profiles.catalog.packing import unpack

    scratch = tempfile.TemporaryDirectory(prefix="krism-", ignore_cleanup_errors=True)
    catalog = _in_folder(Path(undo.enter_context(scratch)), True, undo)
    unpack(path, catalog)
    return catalog
