"""A catalog as databroker presents it. For a folder, Tiled runs in this process, with no port."""

import atexit
import logging
import os
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import pyarrow
from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.adapters.arrow import ArrowAdapter
from tiled.client import Context, from_context

from krism.errors import KrismError, KrismWarning
from profiles.catalog import paths
from profiles.catalog.folder import REPAIR, FolderRuns, add_runs, behind, rebuild
from profiles.catalog.index import REVISION, UNREADABLE, Index, copy_database
from profiles.catalog.layout import ARROW
from profiles.catalog.paths import ARRAYS, INDEX, TABLES
from profiles.catalog.runs import Runs, explaining, open_runs
from profiles.catalog.server import ServerRuns, as_runs


class Catalog(CatalogOfBlueskyRuns):
    """A databroker catalog that can be closed. `folder` is None if it is on a server."""

    _release: Callable[[], None] | None = None

    @property
    def runs(self) -> Runs:
        """All of the catalog's runs, as KRISM's own commands read them."""
        return self.context.krism_runs

    @property
    def folder(self) -> Path | None:
        return self.runs.folder

    def close(self) -> None:
        """Release the folder's databases, or the connection to the server."""
        release, self._release = self._release, None
        if release:
            atexit.unregister(release)
            release()

    def __enter__(self) -> "Catalog":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_catalog(folder_or_url: str | os.PathLike[str], *, create: bool = False) -> Catalog:
    """Open a catalog for databroker.

    Args:
        folder_or_url: A folder, a Tiled server's URL, or a file from `krism pack`. A server's API
            key comes from the environment variable `TILED_API_KEY`.
        create: Open a folder for writing, and make it if there is none.

    Returns:
        The databroker catalog. `catalog[-1]`, a scan number or a uid gives a run, and `catalog.v1`
        the older interface. Close it, or use it in a `with`.
    """
    with explaining(os.fspath(folder_or_url)), ExitStack() as undo:
        runs = undo.enter_context(open_runs(folder_or_url, create=create, warn=False))
        assert isinstance(runs, ServerRuns | FolderRuns)
        client = runs.client if isinstance(runs, ServerRuns) else undo.enter_context(_serving(runs))
        # It is how `plans.replay(catalog[-1])` reaches the run's own files and checksums.
        client.context.krism_runs = runs
        catalog = as_runs(client, Catalog)
        len(catalog)
        catalog._release = undo.pop_all().close
        # This also keeps it open for a run that outlives it, as in `open_catalog(folder)[-1]`.
        atexit.register(catalog._release)
        return catalog


@dataclass
class _Server:
    client: Any
    index_identity: tuple[int, int]
    undo: ExitStack = field(repr=False)
    users: int = 0


# Tiled shares its database connections by URI, so a process runs one server for each folder.
_servers: dict[Path, _Server] = {}
_servers_lock = threading.Lock()


@contextmanager
def _serving(runs: FolderRuns) -> Iterator[Any]:
    """A Tiled client of the folder, which sees each event as soon as it is stored."""
    # Tiled's server takes seconds to import, which a client of another server is spared.
    from tiled.catalog.core import REQUIRED_REVISION

    if REQUIRED_REVISION != REVISION:
        raise KrismError("this Tiled's index is not the one that krism writes; reinstall krism")
    index, is_writable = runs.index, not paths.obstacle_to_writing(runs.folder)
    if fault := index.fault(thorough=True):
        warnings.warn(f"{index.path} {fault}; {REPAIR}", KrismWarning, stacklevel=5)
    elif is_writable and index.revision() != REVISION:
        runs.prepare_for_writing()
    if is_writable and not fault and (root := index.root()):
        server = _join(index, root)
        try:
            yield server.client
        finally:
            _leave(root, server)
        return
    with tempfile.TemporaryDirectory(prefix="krism-", ignore_cleanup_errors=True) as scratch:
        private = _private_index(runs, Path(scratch), is_damaged=bool(fault))
        readable = [paths.file_uri(private.folder / ARRAYS), paths.file_uri(private.place)]
        readable.append(paths.tables_uri(private.place))
        with _client(private, readable_storage=readable) as client:
            yield client


def _private_index(runs: FolderRuns, scratch: Path, is_damaged: bool) -> Index:
    """For a folder whose own index is damaged, read-only, or another machine's."""
    folder = runs.folder
    for name in (INDEX, TABLES):
        copy_database(folder / name, scratch)
    if any(mark in paths.plain(folder) for mark in paths.URI_BREAKERS):
        (scratch / "link").symlink_to(folder, target_is_directory=True)
        folder = scratch / "link"
    private = Index(folder, scratch)
    if is_damaged:
        rebuild(private, runs.uids())
    private.upgrade()
    private.move_home()
    return private


def _join(index: Index, root: Path) -> _Server:
    with _servers_lock:
        status = index.path.stat()
        identity = (status.st_dev, status.st_ino)
        server = _servers.get(root)
        if server is None or server.index_identity != identity:
            if server is not None:
                # The folder was replaced under it.
                server.undo.close()
            undo = ExitStack()
            writable = [paths.file_uri(root / ARRAYS)]
            writable += [paths.tables_uri(root)] if (root / TABLES).exists() else []
            client = undo.enter_context(_client(Index(root), writable_storage=writable))
            server = _servers[root] = _Server(client, identity, undo)
        server.users += 1
        return server


def _leave(folder: Path, server: _Server) -> None:
    with _servers_lock:
        server.users -= 1
        if not server.users:
            server.undo.close()
            if _servers.get(folder) is server:
                del _servers[folder]


class _Unapplied(dict[Any, Any]):
    """Overrides that change nothing. Seeing any, FastAPI analyses a route anew per request."""

    def __bool__(self) -> bool:
        return False


class _TableOfLists(ArrowAdapter):
    """Tiled would give a ragged column, when it is asked for alone, as text."""

    def get(self, key: str) -> Any:
        schema = self.structure().arrow_schema_decoded
        if key in schema.names and pyarrow.types.is_list(schema.field(key).type):
            from tiled.adapters.ragged import RaggedAdapter

            parts = (reader.read_all()[key].to_pylist() for reader in self.reader_handle_all())
            return RaggedAdapter.from_array([row for part in parts for row in part])
        return super().get(key)


@contextmanager
def _client(index: Index, **storage: list[str]) -> Iterator[Any]:
    from tiled.catalog import from_uri
    from tiled.media_type_registration import CompressionRegistry, default_serialization_registry
    from tiled.server.app import build_app
    from tiled.server.settings import get_settings
    from tiled.storage import parse_storage

    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    adapters = {ARROW: _TableOfLists}
    tree = from_uri(paths.index_uri(index.place), adapters_by_mimetype=adapters, **storage)
    # A detector's own files may be anywhere, and this server answers only its own process.
    for anchor in _anchors():
        tree.context.readable_storage[anchor] = parse_storage(anchor)
    # Nothing crosses a wire, so nothing is compressed on the way.
    app = build_app(tree, compression_registry=CompressionRegistry())
    if app.dependency_overrides[get_settings]() is get_settings():
        app.dependency_overrides = _Unapplied(app.dependency_overrides)

    def catch_up(_: Any) -> None:
        with suppress(*UNREADABLE):
            add_runs(index, behind(index), patience_s=2.0)

    with ExitStack() as starting:
        # Tiled announces its version on standard error.
        logger = logging.getLogger("tiled.server.app")
        starting.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)
        context = Context.from_app(app, show_progress=False)
    try:
        context.http_client.event_hooks["request"].append(catch_up)
        yield from_context(context)
    finally:
        context.close()


def _anchors() -> list[str]:
    drives = [Path(f"{letter}:/") for letter in ascii_uppercase] if os.name == "nt" else [Path("/")]
    return [paths.file_uri(drive) for drive in drives if drive.exists()]
