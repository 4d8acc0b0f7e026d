"""A run's rows in Tiled's index: writing, checking, copying and removing them."""

import hashlib
import json
import math
import re
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from profiles.catalog.paths import ARRAYS

ROOT_NODE = 0
# Tiled clips any number beyond this, even a float.
LARGEST_NUMBER = 2**53 - 1
_ENCODE = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode
# A quick sign that `servable` may have something to change.
_UNSERVABLE = re.compile(r"NaN|Infinity|[\[:,]-?\d{16}|[\ud800-\udfff]")
SUBTREE = "SELECT descendant FROM nodes_closure WHERE ancestor = ?"
SOURCE = """
    SELECT data_sources.id, structure, mimetype, parameters, properties, management
    FROM data_sources JOIN structures ON structures.id = structure_id WHERE node_id = ?
"""
ASSETS = """
    SELECT data_uri, is_directory, parameter, num FROM data_source_asset_association
    JOIN assets ON assets.id = asset_id WHERE data_source_id = ? ORDER BY num, data_uri
"""


@dataclass
class Source:
    """Where a node's data is. An asset is a URI, whether it is a folder, a parameter, a number."""

    structure: Mapping[str, Any]
    mimetype: str
    assets: Sequence[tuple[str, bool, str | None, int | None]]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    properties: Mapping[str, Any] = field(default_factory=dict)
    # Tiled neither changes nor deletes the files of an external source.
    management: str = "external"


@dataclass
class Node:
    key: str
    family: str
    metadata: Mapping[str, Any]
    specs: Sequence[Mapping[str, Any]] = ()
    source: Source | None = None
    children: list["Node"] = field(default_factory=list)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


def put(index: sqlite3.Connection, node: Node, parent: int = ROOT_NODE) -> int:
    """Add or update a node and all below it. Rows keep their ids, for a reader's sake."""
    ((number,),) = index.execute(
        "INSERT INTO nodes (parent, key, structure_family, metadata, specs) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (key, parent) DO UPDATE SET metadata = excluded.metadata, "
        "structure_family = excluded.structure_family, specs = excluded.specs RETURNING id",
        (parent, node.key, node.family, _json(node.metadata), _json(node.specs)),
    ).fetchall()
    if node.source:
        _put_source(index, number, node.family, node.source)
    kept = {put(index, child, number) for child in node.children}
    for (child,) in index.execute("SELECT id FROM nodes WHERE parent = ?", (number,)).fetchall():
        if child not in kept:
            remove(index, child)
    return number


def _put_source(index: sqlite3.Connection, node: int, family: str, source: Source) -> None:
    structure = json.dumps(source.structure, sort_keys=True, separators=(",", ":"))
    digest = hashlib.md5(structure.encode(), usedforsecurity=False).hexdigest()
    index.execute(
        "INSERT INTO structures VALUES (?, ?) "
        "ON CONFLICT (id) DO UPDATE SET structure = excluded.structure",
        (digest, structure),
    )
    columns = "structure_family, structure_id, mimetype, parameters, properties, management"
    values = (family, digest, source.mimetype, _json(source.parameters), _json(source.properties))
    for statement in (
        f"UPDATE data_sources SET ({columns}) = (?, ?, ?, ?, ?, ?) WHERE node_id = ? RETURNING id",
        f"INSERT INTO data_sources ({columns}, node_id) VALUES (?, ?, ?, ?, ?, ?, ?) RETURNING id",
    ):
        if found := index.execute(statement, (*values, source.management, node)).fetchall():
            break
    index.execute("DELETE FROM data_source_asset_association WHERE data_source_id = ?", found[0])
    for uri, is_directory, parameter, num in source.assets:
        index.execute(
            "INSERT OR IGNORE INTO assets (data_uri, is_directory) VALUES (?, ?)",
            (uri, is_directory),
        )
        index.execute(
            "INSERT INTO data_source_asset_association (data_source_id, asset_id, parameter, num) "
            "SELECT ?, id, ?, ? FROM assets WHERE data_uri = ?",
            (found[0][0], parameter, num, uri),
        )


def get(index: sqlite3.Connection, number: int) -> Node:
    key, family, metadata, specs = index.execute(
        "SELECT key, structure_family, metadata, specs FROM nodes WHERE id = ?", (number,)
    ).fetchone()
    node = Node(key, family, json.loads(metadata), json.loads(specs))
    if found := index.execute(SOURCE, (number,)).fetchone():
        source, structure, mimetype, parameters, properties, management = found
        assets = index.execute(ASSETS, (source,)).fetchall()
        tables = map(json.loads, (parameters or "{}", properties))
        node.source = Source(json.loads(structure), mimetype, assets, *tables, management)  # type: ignore[call-arg]
    children = index.execute("SELECT id FROM nodes WHERE parent = ? ORDER BY id", (number,))
    node.children = [get(index, child) for (child,) in children.fetchall()]
    return node


def remove(index: sqlite3.Connection, number: int) -> None:
    assets = index.execute(
        "SELECT DISTINCT asset_id FROM data_source_asset_association JOIN data_sources "
        f"ON id = data_source_id WHERE node_id IN ({SUBTREE})",
        (number,),
    ).fetchall()
    index.execute("DELETE FROM nodes WHERE id = ?", (number,))
    index.executemany(
        "DELETE FROM assets WHERE id = ? "
        "AND NOT EXISTS (SELECT 1 FROM data_source_asset_association WHERE asset_id = assets.id)",
        assets,
    )


def own_files(run: Node) -> list[str]:
    """The paths of the run's assets below its folder."""
    uris = [asset[0] for node in run.walk() if node.source for asset in node.source.assets]
    return [below for uri in uris if (below := uri.partition(f"/{ARRAYS}/{run.key}/")[2])]


def checksum(run: Node) -> int:
    """Of what Tiled serves of a run's streams. It does not depend on where the folder is."""
    parts: list[Any] = own_files(run)
    for node in list(run.walk())[1:]:
        source = node.source and vars(node.source) | {"assets": len(node.source.assets)}
        parts.append([node.key, node.family, node.metadata, node.specs, source])
    return zlib.crc32(_ENCODE(parts).encode(errors="backslashreplace"))


def _json(value: Any) -> str:
    text = _ENCODE(value)
    return _ENCODE(servable(value)) if _UNSERVABLE.search(text) else text


def servable(value: Any) -> Any:
    """Tiled's JSON has no NaN and no integer beyond 53 bits. The journal keeps the true values."""
    if isinstance(value, dict):
        return {key: servable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [servable(item) for item in value]
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int) and abs(value) > LARGEST_NUMBER:
        return LARGEST_NUMBER if value > 0 else -LARGEST_NUMBER
    return value
