"""Store the plain streams of an embedded catalog directly, writing just what Tiled would.

Through Tiled's own HTTP layer an event costs ten times as much, and a new stream half a second,
all of it holding the interpreter that the plan needs.
"""

import re
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import zarr
from bluesky_tiled_plugins.writing.tiled_writer import MAX_TABLE_COLUMNS
from event_model import unpack_event_page
from tiled.adapters.sql import SQLAdapter, arrow_schema_to_create_table
from tiled.structures.array import ArrayStructure
from tiled.structures.data_source import DataSource
from tiled.structures.table import TableStructure

from profiles.catalog import folder as files
from profiles.catalog import index_rows

# With any other Tiled, it stores every document itself.
IS_AVAILABLE = index_rows.IS_KNOWN

STREAM_SPECS = (
    {"name": "BlueskyEventStream", "version": "3.0"},
    {"name": "composite", "version": None},
)
# Names that need no escaping, in a path or in SQL.
PLAIN_NAME = re.compile(r"[a-z][a-z0-9_]{0,59}")
TABLE = "internal"

Document = Mapping[str, Any]


@dataclass
class _Array:
    store: Any
    structure: dict[str, Any]
    source: int = 0

    def append(self, value: np.ndarray) -> None:
        self.store.append(np.asarray(value, self.store.dtype)[None])
        count = self.store.shape[0]
        self.structure["shape"] = self.store.shape
        self.structure["chunks"] = [[1] * count, *([size] for size in self.store.shape[1:])]


@dataclass
class _Stream:
    name: str
    node: int
    metadata: dict[str, Any]
    arrays: dict[str, _Array] = field(default_factory=dict)
    # The first event sets these.
    kinds: dict[str, str] = field(default_factory=dict)
    table: dict[str, Any] = field(default_factory=dict)


class Appender:
    """For one run. The caller holds the folder's write lock during each `offer`."""

    def __init__(self, folder: Path, run_uid: str) -> None:
        self._folder, self._run_uid = folder, run_uid
        self._connections = ExitStack()
        self._index = self._connections.enter_context(closing(index_rows.IndexRows(folder)))
        self._tables = self._connections.enter_context(files.tables_cursor(folder))
        self._by_name: dict[str, _Stream] = {}
        self._by_descriptor: dict[str, _Stream] = {}

    def offer(self, name: str, document: Document) -> bool:
        """Store the document if it belongs to a plain stream, and say whether it did."""
        if name == "descriptor" and _is_plain(document):
            with self._index.transaction:
                self._by_descriptor[document["uid"]] = self._describe(document)
        elif name == "event" and (stream := self._by_descriptor.get(document["descriptor"])):
            (self._append if stream.table else self._begin)(stream, document)
        elif name == "event_page" and document["descriptor"] in self._by_descriptor:
            for event in unpack_event_page(document):  # type: ignore[arg-type]
                self.offer("event", event)
        else:
            return False
        return True

    def close(self) -> None:
        self._connections.close()

    def _describe(self, descriptor: Document) -> _Stream:
        name = descriptor["name"]
        if stream := self._by_name.get(name):
            kept = ("uid", "time", "configuration")
            update = {key: descriptor[key] for key in kept if descriptor.get(key)}
            stream.metadata.setdefault("_config_updates", []).append(update)
            self._index.set_metadata(stream.node, stream.metadata)
            return stream
        dropped = ("name", "object_keys", "run_start")
        metadata = {key: value for key, value in descriptor.items() if key not in dropped}
        run = self._index.run_node(self._run_uid)
        node = self._index.add_node(run, name, "container", metadata, STREAM_SPECS)
        self._by_name[name] = _Stream(name, node, metadata)
        return self._by_name[name]

    def _begin(self, stream: _Stream, event: Document) -> None:
        """The data first and the index last, so that the stream's parts appear together."""
        keys, dims = stream.metadata["data_keys"], dict[int, str]()
        below = f"{self._run_uid}/{stream.name}"
        for key in (key for key in keys if keys[key]["dtype"] == "array"):
            value = np.asarray(event["data"][key], keys[key]["dtype_numpy"])
            path = self._folder / files.ARRAYS / below / key
            stream.arrays[key] = _new_array(path, value, dims)
        row = _row(stream, event)
        structure = TableStructure.from_schema(pyarrow.Table.from_pylist([row]).schema, 1)
        stream.table = self._new_table(structure)
        stream.kinds = _kinds(event)
        self._insert(stream, row)

        index = self._index
        with index.transaction:
            for key, array in stream.arrays.items():
                metadata = keys[key] | {"dtype_numpy": str(array.store.dtype)}
                node = index.add_node(stream.node, key, "array", metadata)
                uri = f"{files.arrays_uri(self._folder)}/{below}/{key}"
                array.source = index.add_source(node, "array", array.structure, uri, {})
            scalars = {key: keys[key] for key in keys if key in row}
            node = index.add_node(stream.node, TABLE, "table", scalars)
            uri = files.tables_uri(self._folder)
            index.add_source(node, "table", asdict(structure), uri, stream.table)

    def _append(self, stream: _Stream, event: Document) -> None:
        """Arrays first and the table's row last, so that a row stands for a whole event."""
        for key, kind in _kinds(event).items():
            # SQLite would take it, and then the column could not be read back.
            if stream.kinds[key] in "biu" and kind not in "biu":
                raise TypeError(f"{key} began as a whole number, and is no longer one")
        for key, array in stream.arrays.items():
            array.append(event["data"][key])
        with self._index.transaction:
            for array in stream.arrays.values():
                self._index.set_structure(array.source, array.structure)
        self._insert(stream, _row(stream, event))

    def _new_table(self, structure: TableStructure) -> dict[str, Any]:
        """Streams with the same columns share a table, and each has a number in it."""
        name = SQLAdapter.get_table_name(DataSource("table", structure))
        schema = structure.arrow_schema_decoded
        schema = schema.insert(0, pyarrow.field("_partition_id", pyarrow.int16()))
        schema = schema.insert(0, pyarrow.field("_dataset_id", pyarrow.int32()))
        for statement in (
            arrow_schema_to_create_table(schema, name, "sqlite"),
            # Tiled indexes only a catalog's first table, so reading would slow as runs pile up.
            f'CREATE INDEX IF NOT EXISTS "{name}_dataset" ON "{name}" (_dataset_id, _partition_id)',
            "CREATE TABLE IF NOT EXISTS _dataset_id_counter (value INTEGER NOT NULL)",
            "INSERT INTO _dataset_id_counter SELECT 0 "
            "WHERE NOT EXISTS (SELECT 1 FROM _dataset_id_counter)",
            "UPDATE _dataset_id_counter SET value = value + 1 RETURNING value",
        ):
            returned = self._tables.execute(statement).fetchall()
        return {"table_name": name, "dataset_id": returned[0][0]}

    def _insert(self, stream: _Stream, row: Document) -> None:
        row = {"_dataset_id": stream.table["dataset_id"], "_partition_id": 0, **row}
        columns, slots = ", ".join(f'"{key}"' for key in row), ", ".join("?" * len(row))
        self._tables.executemany(
            f'INSERT INTO "{stream.table["table_name"]}" ({columns}) VALUES ({slots})',
            [list(row.values())],
        )


def _new_array(path: Path, first: np.ndarray, dims: dict[int, str]) -> _Array:
    """`dims` names each length of axis that the stream has, and gains this array's."""
    names = [dims.setdefault(size, f"dim_int_{len(dims) + 1}") for size in first.shape]
    one = (1, *first.shape)
    structure = ArrayStructure.from_array(first[None], chunks=one, dims=("time", *names))
    # Looking for an empty chunk costs more than storing it.
    options: Any = {"write_empty_chunks": True}
    store = zarr.create_array(path, shape=one, chunks=one, dtype=first.dtype, config=options)
    store[0] = first
    return _Array(store, asdict(structure))


def _row(stream: _Stream, event: Document) -> dict[str, Any]:
    return {
        "seq_num": event["seq_num"],
        "time": event["time"],
        **{k: np.asarray(v).item() for k, v in event["data"].items() if k not in stream.arrays},
        **{f"ts_{key}": time for key, time in event["timestamps"].items()},
    }


def _kinds(event: Document) -> dict[str, str]:
    return {key: np.asarray(value).dtype.kind for key, value in event["data"].items()}


def _is_plain(descriptor: Document) -> bool:
    """Whether Tiled keeps it as one table of scalars, and numeric arrays of fixed shapes."""

    def is_plain(key: Document) -> bool:
        if key["dtype"] != "array":
            return not key["shape"]
        numeric = np.dtype(key.get("dtype_numpy") or object).kind in "biuf"
        return numeric and bool(key["shape"]) and all(key["shape"])

    keys = descriptor["data_keys"]
    return (
        2 * len(keys) + 2 <= MAX_TABLE_COLUMNS
        and all(PLAIN_NAME.fullmatch(name) for name in (descriptor["name"], *keys))
        and all("external" not in key and is_plain(key) for key in keys.values())
    )
