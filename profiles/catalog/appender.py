"""Add events to the streams of an embedded catalog directly, writing just what Tiled would.

Through Tiled's own HTTP layer an event costs ten times as much, all of it holding the interpreter
that the plan needs. Tiled still creates every stream, and stores its first event.
"""

import json
import sqlite3
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from bluesky_tiled_plugins.writing.tiled_writer import MAX_TABLE_COLUMNS
from tiled.catalog.core import REQUIRED_REVISION
from tiled.catalog.utils import compute_structure_id
from tiled.utils import path_from_uri

from profiles.catalog import folder as files

# The index's layouts that this module is tested with. On any other, Tiled stores every event.
KNOWN_REVISIONS = ("bfbcd5d137d0",)
IS_AVAILABLE = REQUIRED_REVISION in KNOWN_REVISIONS

SOURCES_OF_STREAM = """
    SELECT part.key, source.id, source.parameters, structures.structure, assets.data_uri
    FROM nodes AS run
    JOIN nodes AS stream ON stream.parent = run.id
    JOIN nodes AS part ON part.parent = stream.id
    JOIN data_sources AS source ON source.node_id = part.id
    JOIN structures ON structures.id = source.structure_id
    JOIN data_source_asset_association AS link ON link.data_source_id = source.id
    JOIN assets ON assets.id = link.asset_id
    WHERE run.parent = 0 AND run.key = ? AND stream.key = ?
"""


@dataclass
class _Array:
    store: Any
    source_id: int
    structure: dict[str, Any]

    def append(self, value: np.ndarray) -> None:
        self.store.append(np.asarray(value, self.store.dtype)[None])
        self.structure["shape"][0] += 1
        self.structure["chunks"][0].append(1)


@dataclass
class _Stream:
    arrays: dict[str, _Array]
    table: str
    dataset_id: int


class Appender:
    """For one run. The caller holds the folder's write lock during each `offer`."""

    def __init__(self, folder: Path, run_uid: str) -> None:
        self._run_uid = run_uid
        self._connections = ExitStack()
        self._index = self._connections.enter_context(closing(_connect(folder / files.INDEX)))
        self._tables = self._connections.enter_context(files.tables_cursor(folder))
        self._streams: dict[str, _Stream] = {}
        self._plain_streams: dict[str, str] = {}
        self._first_kinds: dict[str, Mapping[str, str]] = {}

    def offer(self, name: str, document: Mapping[str, Any]) -> bool:
        """Store the document if it is a later event of a plain stream, and say whether it was."""
        if name == "descriptor" and _is_plain(document["data_keys"]):
            self._plain_streams[document["uid"]] = document["name"]
        if name != "event" or not (stream := self._plain_streams.get(document["descriptor"])):
            return False
        kinds = {key: np.asarray(value).dtype.kind for key, value in document["data"].items()}
        if stream not in self._first_kinds:
            self._first_kinds[stream] = kinds
            return False
        for key, first in self._first_kinds[stream].items():
            # SQLite would take it, and then the column could not be read back.
            if first in "biu" and kinds[key] not in "biu":
                raise TypeError(f"{key} began as a whole number, and is no longer one")
        self._append(stream, document)
        return True

    def _append(self, stream_name: str, event: Mapping[str, Any]) -> None:
        """Arrays first and the table's row last, so that a row stands for a whole event."""
        if stream_name not in self._streams:
            self._streams[stream_name] = self._open(stream_name)
        stream = self._streams[stream_name]
        for key, array in stream.arrays.items():
            array.append(event["data"][key])
        with self._index:
            for array in stream.arrays.values():
                structure_id = compute_structure_id(array.structure)
                self._index.execute(
                    "INSERT OR IGNORE INTO structures (id, structure) VALUES (?, ?)",
                    (structure_id, json.dumps(array.structure)),
                )
                self._index.execute(
                    "UPDATE data_sources SET structure_id = ? WHERE id = ?",
                    (structure_id, array.source_id),
                )
        row = {
            "_dataset_id": stream.dataset_id,
            "_partition_id": 0,
            "seq_num": event["seq_num"],
            "time": event["time"],
            **{k: np.asarray(v).item() for k, v in event["data"].items() if k not in stream.arrays},
            **{f"ts_{key}": time for key, time in event["timestamps"].items()},
        }
        columns, slots = ", ".join(map(_quoted, row)), ", ".join("?" * len(row))
        self._tables.executemany(
            f"INSERT INTO {_quoted(stream.table)} ({columns}) VALUES ({slots})",
            [list(row.values())],
        )

    def close(self) -> None:
        self._connections.close()

    def _open(self, name: str) -> _Stream:
        arrays, table = {}, {}
        for key, source_id, parameters, structure, uri in self._index.execute(
            SOURCES_OF_STREAM, (self._run_uid, name)
        ).fetchall():
            if "table_name" in parameters:
                table = json.loads(parameters)
            else:
                store = zarr.open_array(path_from_uri(uri))
                arrays[key] = _Array(store, source_id, json.loads(structure))
        # Tiled indexes only a catalog's first table, so reading would slow as runs pile up.
        table_name = table["table_name"]
        self._tables.execute(
            f"CREATE INDEX IF NOT EXISTS {_quoted(table_name + '_dataset')} "
            f"ON {_quoted(table_name)} (_dataset_id, _partition_id)"
        ).fetchall()
        return _Stream(arrays, table_name, table["dataset_id"])


def _is_plain(data_keys: Mapping[str, Any]) -> bool:
    """Whether Tiled keeps these as one table of scalars, and numeric arrays of fixed shapes."""

    def is_plain(key: Mapping[str, Any]) -> bool:
        if key["dtype"] != "array":
            return not key["shape"]
        numeric = np.dtype(key.get("dtype_numpy") or object).kind in "biuf"
        return numeric and bool(key["shape"]) and all(key["shape"])

    fits_one_table = 2 * len(data_keys) + 2 <= MAX_TABLE_COLUMNS
    return fits_one_table and all("external" not in k and is_plain(k) for k in data_keys.values())


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=files.LOCK_DEADLINE_S, check_same_thread=False)
    # With a write-ahead log, this is safe against a killed process.
    database.execute("PRAGMA synchronous=NORMAL")
    return database


def _quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'
