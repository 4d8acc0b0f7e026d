"""How Tiled sees a run: each stream is one table of scalars, and an array for each other key.

The arrays are the run's own files. The table and each `zarr.json` derive from its journal. Tiled's
own code is slow to import, and describes only what it cannot read straight from those files.
"""

import base64
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from krism.files.atomic import write_whole
from plans.documents import TABLE, Contents, Document, StoredEvent, UnreadableArray, external
from profiles.catalog import paths
from profiles.catalog.index import Node, Source
from profiles.catalog.journal import FolderRun
from profiles.catalog.paths import ARRAYS, file_name
from profiles.catalog.values import Chunk, Digest, zarr_metadata
from profiles.locations import cause_of

RUN_SPEC = {"name": "BlueskyRun", "version": "3.0"}
STREAM_SPECS = (
    {"name": "BlueskyEventStream", "version": "3.0"},
    {"name": "composite", "version": None},
)
TABLE_FILE, ZARR_FILE = "table.arrow", "zarr.json"
ARROW = "application/vnd.apache.arrow.file"
# Tiled has its own use for these names.
RENAMED = {"time": "time_", "seq_num": "seq_num_", TABLE: f"{TABLE}_"}
# A key whose arrays change their shape or type is copied whole, and must not exhaust the memory.
MOST_COPIED_VALUES = 2**24


class Layout:
    """`root` is the catalog's folder as the index spells it. Derived files go below `place`."""

    def __init__(self, run: FolderRun, root: Path, place: Path) -> None:
        self._run = run
        self._own, self._derived = (folder / ARRAYS / run.uid for folder in (root, place))
        self._notes: list[str] = []

    def node(self, contents: Contents) -> Node:
        """Writes the derived files, and gives the rows that describe the run."""
        metadata, streams = dict(self._run.metadata), dict[str, Node]()
        for name, document in contents.entries:
            if name == "descriptor":
                _describe(streams, document)
        for name, stream in streams.items():
            events = [event for event in contents.events if event.stream == name]
            stream.children = self._parts(stream, events) if events else []
        if any(name in ("datum", "stream_datum") for name, _ in contents.entries):
            self._attempt("external data", lambda: _add_external(streams, contents))
        if "krism" in metadata["start"]:
            digest = Digest()
            for event in contents.events:
                digest.add(event.stream, {**event.row, **event.arrays})
            metadata |= digest.as_metadata()
        metadata |= {"notes": self._notes} if self._notes else {}
        return Node(self._run.uid, "container", metadata, [RUN_SPEC], None, [*streams.values()])

    def _parts(self, stream: Node, events: list[StoredEvent]) -> list[Node]:
        about, first = stream.metadata["data_keys"], events[0]
        elsewhere = set(external(stream.metadata)) - set(first.arrays)
        columns = {key: [event.document[key] for event in events] for key in ("seq_num", "time")}
        stamps, parts, axes = {}, [], dict[tuple[int, int], str]()
        for key in (key for key in (*first.row, *first.arrays) if key not in elsewhere):
            name = RENAMED.get(key, key)
            values = [event.arrays.get(key, event.row.get(key)) for event in events]
            stamps[f"ts_{name}"] = [event.document["timestamps"].get(key) for event in events]
            is_array = all(isinstance(value, Chunk | list) for value in values)
            if is_array or name.startswith(("_", "ts_")):
                below = Path(file_name(stream.key), file_name(key))
                if found := self._array(key, below, values, axes):
                    parts.append(Node(name, "array", about.get(name, {}), source=found))
                    continue
            if not name.startswith("_"):
                columns[name] = values
        scalars = {key: about[key] for key in columns if key in about}
        table = self._table(self._derived / file_name(stream.key) / TABLE_FILE, columns | stamps)
        return [*parts, Node(TABLE, "table", scalars, source=table)]

    def _array(
        self, key: str, below: Path, values: list[Any], axes: dict[tuple[int, int], str]
    ) -> Source | None:
        def dims(shape: Sequence[int]) -> list[str]:
            """Axes of one length share a name across the stream, but not within an array."""
            places = [(size, shape[:axis].count(size)) for axis, size in enumerate(shape)]
            return ["time", *(axes.setdefault(at, f"dim_int_{len(axes) + 1}") for at in places)]

        kinds = {(v.dtype, v.shape) if isinstance(v, Chunk) else None for v in values}
        if len(kinds) == 1 and (kind := kinds.pop()) and _is_plain(*kind):
            (dtype, shape), path = kind, self._own / below / ZARR_FILE
            described = zarr_metadata(dtype, shape, len(values))
            is_in_sequence = values[-1].path.name.split(".")[1] == str(len(values) - 1)
            if is_in_sequence and self._own == self._derived:
                _write_if_changed(path, described)
            if is_in_sequence and path.is_file() and path.read_bytes() == described:
                structure = _array_structure(dtype, shape, len(values), dims(shape))
                asset = (paths.file_uri(path.parent), True, "data_uri", None)
                return Source(structure, "application/x-zarr", [asset])
        rows, copy = _loaded(values), self._derived / below.with_suffix(".zarr")
        if rows is None or not _is_rectangular(rows):
            return None
        return self._attempt(key, lambda: _copy_of(rows, copy, dims))

    def _attempt(self, what: str, work: Callable[[], Any]) -> Any:
        """What Tiled cannot show is still in the journal, and must not hide the rest."""
        try:
            return work()
        except Exception as error:
            self._notes.append(f"Tiled cannot show {what} as an array ({cause_of(error)})")
            return None

    def _table(self, path: Path, columns: dict[str, list[Any]]) -> Source:
        batch = pyarrow.RecordBatch.from_arrays([*map(_column, columns.values())], [*columns])
        sink = pyarrow.BufferOutputStream()
        with pyarrow.ipc.new_file(sink, batch.schema) as file:
            file.write_batch(batch)
        _write_if_changed(path, sink.getvalue().to_pybytes())
        schema = f"data:{ARROW};base64,{base64.b64encode(batch.schema.serialize()).decode()}"
        structure = {"arrow_schema": schema, "npartitions": 1, "columns": [*columns]}
        asset = (paths.file_uri(path), False, "data_uris", 0)
        return Source(structure | {"resizable": False}, ARROW, [asset])


def _describe(streams: dict[str, Node], descriptor: Document) -> None:
    name = descriptor.get("name", "primary")
    if name in streams:
        kept = ("uid", "time", "configuration")
        update = {key: descriptor[key] for key in kept if descriptor.get(key)}
        earlier = streams[name].metadata
        updates = [*earlier.get("_config_updates", []), update]
        streams[name].metadata = {**earlier, "_config_updates": updates}
        return
    dropped = ("name", "object_keys", "run_start")
    metadata = {key: value for key, value in descriptor.items() if key not in dropped}
    metadata["data_keys"] = {RENAMED.get(k, k): v for k, v in descriptor["data_keys"].items()}
    streams[name] = Node(name, "container", metadata, STREAM_SPECS)


def _is_plain(dtype: np.dtype, shape: tuple[int, ...]) -> bool:
    return dtype.kind in "biuf" and dtype.itemsize <= 8 and all(shape)


def _array_structure(
    dtype: np.dtype, shape: tuple[int, ...], count: int, dims: list[str]
) -> Document:
    order = "little" if dtype.itemsize > 1 else "not_applicable"
    data_type = {"endianness": order, "kind": dtype.kind, "itemsize": dtype.itemsize}
    return {
        "data_type": data_type | {"dt_units": None},
        "chunks": [[1] * count, *([size] for size in shape)],
        "shape": [count, *shape],
        "dims": dims,
        "resizable": False,
    }


def _column(values: list[Any]) -> Any:
    """In the narrowest type that holds them all. `pyarrow.array` would import pandas."""
    kinds, buffers = {type(value) for value in values}, list[Any]()
    is_small = int not in kinds or all(abs(v) < 2**63 for v in values if type(v) is int)
    if kinds <= {Chunk, list} and (rows := _loaded(values)) is not None:
        # A ragged array is a column of lists, in which each event keeps its own length.
        with suppress(pyarrow.ArrowException, TypeError, OverflowError):
            return pyarrow.array([row if isinstance(row, list) else row.tolist() for row in rows])
    if kinds == {bool}:
        kind, buffers = pyarrow.bool_(), [np.packbits(values, bitorder="little")]
    elif kinds <= {bool, int} and is_small:
        kind, buffers = pyarrow.int64(), [np.array(values, np.int64)]
    elif kinds <= {bool, int, float, type(None)} and is_small:
        kind, buffers = pyarrow.float64(), [np.array(values, np.float64)]
    else:
        texts = [_text(value).encode(errors="backslashreplace") for value in values]
        ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        kind, buffers = pyarrow.string(), [ends, b"".join(texts)]
    return pyarrow.Array.from_buffers(kind, len(values), [None, *map(pyarrow.py_buffer, buffers)])


def _loaded(values: list[Any]) -> list[Any] | None:
    if sum(math.prod(v.shape) for v in values if isinstance(v, Chunk)) > MOST_COPIED_VALUES:
        return None
    try:
        return [value() if isinstance(value, Chunk) else value for value in values]
    except UnreadableArray:
        return None


def _is_rectangular(rows: list[Any]) -> bool:
    try:
        array = np.array(rows)
    except (ValueError, TypeError):
        return False
    return bool(array.size) and not array.dtype.hasobject


def _text(value: Any) -> str:
    if isinstance(value, Chunk):
        return f"an array of shape {value.shape}"
    return value if isinstance(value, str) else json.dumps(value)


def _write_if_changed(path: Path, data: bytes) -> None:
    if not (path.is_file() and path.read_bytes() == data):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, data)


def _copy_of(rows: list[Any], path: Path, dims: Callable[[Sequence[int]], list[str]]) -> Source:
    """Copy a key's values, which are of one shape, to a Zarr array of a type that holds all."""
    import zarr
    from tiled.structures.array import ArrayStructure

    array = np.array(rows)
    one = (1, *array.shape[1:]) if array.ndim > 1 else array.shape
    zarr.create_array(path, data=array, chunks=one, overwrite=True, zarr_format=2)
    structure = ArrayStructure.from_array(array, chunks=one, dims=tuple(dims(array.shape[1:])))
    asset = (paths.file_uri(path), True, "data_uri", None)
    return Source(_as_json(asdict(structure)), "application/x-zarr", [asset])


def _add_external(streams: Mapping[str, Node], contents: Contents) -> None:
    """Give each stream a node for each key that a detector keeps in its own files."""
    from bluesky_tiled_plugins.writing.consolidators import consolidator_factory
    from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer

    known: dict[str, Any] = {}
    joined: dict[tuple[str, str], Any] = {}
    seen: set[str] = set()

    def join(name: str, document: Any) -> None:
        if name in ("descriptor", "stream_resource"):
            known[document["uid"]] = document
        elif name == "stream_datum":
            resource, descriptor = known[document["stream_resource"]], known[document["descriptor"]]
            place = (descriptor["name"], resource["data_key"])
            if place not in joined:
                joined[place] = consolidator_factory(resource, descriptor)
            elif resource["uid"] not in seen:
                joined[place].update_from_stream_resource(resource)
            seen.add(resource["uid"])
            joined[place].consume_stream_datum(document)

    normalizer = RunNormalizer()
    normalizer.subscribe(join)
    for name, entry in contents.entries:
        normalizer(name, entry.document if name == "event" else entry)
    for (stream, key), consolidator in joined.items():
        source = consolidator.get_data_source()
        node = Node(key, source.structure_family.value, {}, source=_source(source))
        streams[stream].children.append(node)


def _source(source: Any) -> Source:
    assets = [(a.data_uri, a.is_directory, a.parameter, a.num) for a in source.assets]
    tables = _as_json([asdict(source.structure), source.parameters, source.properties])
    return Source(tables[0], source.mimetype, assets, tables[1], tables[2])


def _as_json(value: Any) -> Any:
    from tiled.utils import safe_json_dump

    return json.loads(safe_json_dump(value))
