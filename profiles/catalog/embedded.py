"""Tiled inside this process, on a folder, with no port."""

import logging
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.media_type_registration import CompressionRegistry, default_serialization_registry
from tiled.server.app import build_app
from tiled.server.settings import get_settings

from krism.errors import InputError
from profiles.catalog import folder as files

default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
# It announces its version on standard error.
logging.getLogger("tiled.server.app").setLevel(logging.WARNING)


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
def serving(folder: Path, create: bool) -> Iterator[Any]:
    """A Tiled client of the folder."""
    obstacle = files.obstacle_to_writing(folder)
    if create and obstacle:
        raise InputError(f"cannot store runs in {folder}: {obstacle}; name another with --catalog")
    if not create and not (folder / files.INDEX).is_file():
        raise InputError(f"there is no catalog in {folder}; name yours with --catalog")
    if obstacle:
        with tempfile.TemporaryDirectory(prefix="krism-", ignore_cleanup_errors=True) as scratch:
            arrays = files.mirror(folder, Path(scratch))
            readable = [arrays, files.tables_uri(Path(scratch))]
            with _client(files.index_uri(Path(scratch)), readable_storage=readable) as client:
                yield client
        return
    server = _join(folder)
    try:
        yield server.client
    finally:
        _leave(folder, server)


def _join(folder: Path) -> _Server:
    with _servers_lock:
        files.make_ready(folder)
        index = (folder / files.INDEX).stat()
        identity = (index.st_dev, index.st_ino)
        server = _servers.get(folder)
        if server is None or server.index_identity != identity:
            if server is not None:
                # The folder was replaced under it.
                server.undo.close()
            undo = ExitStack()
            writable = [files.arrays_uri(folder), files.tables_uri(folder)]
            client = undo.enter_context(_client(files.index_uri(folder), writable_storage=writable))
            server = _servers[folder] = _Server(client, identity, undo)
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


@contextmanager
def _client(index_uri: str, **storage: list[str]) -> Iterator[Any]:
    # Nothing crosses a wire, so nothing is compressed on the way.
    app = build_app(from_uri(index_uri, **storage), compression_registry=CompressionRegistry())
    if app.dependency_overrides[get_settings]() is get_settings():
        app.dependency_overrides = _Unapplied(app.dependency_overrides)
    context = Context.from_app(app, show_progress=False)
    try:
        yield from_context(context)
    finally:
        context.close()
