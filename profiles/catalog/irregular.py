"""The keys that Tiled cannot read straight from a run's files, described with Tiled's own code.

They are arrays of text or of changing type, and data in a detector's own files.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from tiled.utils import safe_json_dump

from plans.documents import Contents
from profiles.catalog import paths
from profiles.catalog.index_rows import Node, Source


def copy_of(rows: list[Any], path: Path, dims: Callable[[Sequence[int]], list[str]]) -> Source:
    """Copy a key's values, which are of one shape, to a Zarr array of a type that holds all."""
    import zarr
    from tiled.structures.array import ArrayStructure

    array = np.array(rows)
    one = (1, *array.shape[1:]) if array.ndim > 1 else array.shape
    zarr.create_array(path, data=array, chunks=one, overwrite=True, zarr_format=2)
    structure = ArrayStructure.from_array(array, chunks=one, dims=tuple(dims(array.shape[1:])))
    asset = (paths.file_uri(path), True, "data_uri", None)
    return Source(_as_json(asdict(structure)), "application/x-zarr", [asset])


def add_external(streams: Mapping[str, Node], contents: Contents) -> None:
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
    return orjson.loads(safe_json_dump(value))
