"""Read a run that has no journal: one of format 1, or one that a Tiled server wrote here."""

import json
import math
import sqlite3
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from krism.errors import InputError
from plans.documents import Contents, Document, TabularRun
from plans.records.tabular import ALTERED, MISSING, UnreadableArray
from profiles.catalog.databases import snapshot_of
from profiles.catalog.index import UNREADABLE, Index
from profiles.catalog.paths import ARRAYS, TABLES, size_of
from profiles.catalog.run_reader import unknown_start

CHILDREN = "SELECT id, key, metadata FROM nodes WHERE parent = ? ORDER BY id"
PARTS = """
    SELECT key, mimetype, parameters, structure, min(data_uri) FROM nodes
    JOIN data_sources ON node_id = nodes.id JOIN structures ON structures.id = structure_id
    JOIN data_source_asset_association ON data_source_id = data_sources.id
    JOIN assets ON assets.id = asset_id WHERE parent = ? GROUP BY nodes.id
"""


class IndexedRun(TabularRun):
    """Its documents are rows of the two databases, and only its arrays are in its folder."""

    def __init__(self, index: Index, uid: str, node: int, catalog: Any = None) -> None:
        self.uid, self.catalog, self._index, self._node = uid, catalog, index, node
        self.home = index.folder / ARRAYS / uid

    @cached_property
    def metadata(self) -> Mapping[str, Any]:
        return {"start": unknown_start(self.home)} | self._index.metadata(self.uid)

    @property
    def damage(self) -> str:
        return "its start document is lost" if "unreadable" in self.metadata["start"] else ""

    @property
    def size_bytes(self) -> int:
        return size_of(self.home)

    def _read(self) -> Contents:
        try:
            contents = super()._read()
        except UNREADABLE:
            contents = Contents(faults=["its rows in the index cannot be read"])
        contents.faults += filter(None, [self.damage])
        return contents

    def _streams(self) -> Mapping[str, Mapping[str, Any]]:
        with self._index.reading() as index:
            self._found = {
                name: (json.loads(metadata), index.execute(PARTS, (node,)).fetchall())
                for node, name, metadata in index.execute(CHILDREN, (self._node,)).fetchall()
            }
        return {name: metadata for name, (metadata, _) in self._found.items()}

    def _parts(self, stream: str) -> tuple[list[Document], Mapping[str, Any]]:
        descriptor, parts = self._found[stream]
        rows: list[Document] = []
        arrays, lengths = {}, []
        for key, mimetype, parameters, structure, uri in parts:
            if mimetype == "application/x-tiled-sql-table":
                more = self._rows(descriptor, json.loads(structure)["columns"], parameters)
                rows = [a | b for a, b in zip(rows, more, strict=False)] if rows else more
            else:
                below = uri.partition(f"/{ARRAYS}/{self.uid}/")[2]
                is_zarr = mimetype == "application/x-zarr"
                arrays[key] = _ZarrRows(self.home / below if is_zarr else None, key)
                lengths += json.loads(structure).get("shape", [])[:1]
        return rows[: min(lengths, default=None)], arrays

    def _rows(self, descriptor: Document, columns: list[str], parameters: str) -> list[Document]:
        place = json.loads(parameters)
        table = place["table_name"].replace('"', "")
        query = f'SELECT * FROM "{table}" WHERE _dataset_id = ? ORDER BY rowid'
        try:
            with snapshot_of(self._index.folder / TABLES) as tables:
                cursor = tables.execute(query, (place["dataset_id"],))
                names = [column[0].lower() for column in cursor.description]
                found = [dict(zip(names, row, strict=True)) for row in cursor]
        except (sqlite3.Error, OSError):
            raise UnreadableArray(ALTERED) from None
        keys = descriptor["data_keys"]
        kinds = {key: keys.get(key, {}).get("dtype") for key in columns}
        return [{key: _typed(row[key.lower()], kinds[key]) for key in columns} for row in found]


def _typed(value: Any, kind: str | None) -> Any:
    """SQLite has neither booleans nor NaN."""
    if value is None:
        return math.nan if kind == "number" else None
    return bool(value) if kind == "boolean" else value


class _ZarrRows:
    """Zarr gives zeros for a missing chunk. The event's own readbacks tell if that is right."""

    def __init__(self, path: Path | None, key: str) -> None:
        self._path, self._key = path, key

    @cached_property
    def _array(self) -> Any:
        import zarr

        return zarr.open_array(self._path, mode="r")

    def __getitem__(self, index: int) -> Any:
        if self._path is None:
            raise InputError(f"only Tiled can read {self._key!r}; use `profiles.open_catalog`")
        try:
            return self._array[index]
        except FileNotFoundError:
            raise UnreadableArray(MISSING) from None
        except Exception:  # Each codec fails in a way of its own.
            raise UnreadableArray(ALTERED) from None
