"""The rows of Tiled's index that describe a stream, written as Tiled writes them."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.utils import truncate_json_overflow
from tiled.catalog.core import REQUIRED_REVISION
from tiled.catalog.utils import compute_structure_id
from tiled.utils import safe_json_dump

from profiles.catalog import folder as files

# The index's layouts that this module is tested with.
KNOWN_REVISIONS = ("bfbcd5d137d0",)
IS_KNOWN = REQUIRED_REVISION in KNOWN_REVISIONS

MIMETYPES = {"array": "application/x-zarr", "table": "application/x-tiled-sql-table"}
ROOT_NODE = 0


class IndexRows:
    """Nothing is visible until a `with self.transaction` block ends."""

    def __init__(self, folder: Path) -> None:
        self.transaction = sqlite3.connect(
            folder / files.INDEX, timeout=files.LOCK_DEADLINE_S, check_same_thread=False
        )
        # With a write-ahead log, this is safe against a killed process.
        self.transaction.execute("PRAGMA synchronous=NORMAL")

    def run_node(self, uid: str) -> int:
        return self._one("SELECT id FROM nodes WHERE parent = ? AND key = ?", ROOT_NODE, uid)

    def add_node(
        self,
        parent: int,
        key: str,
        family: str,
        metadata: Mapping[str, Any],
        specs: Sequence[Mapping[str, Any]] = (),
    ) -> int:
        return self._one(
            "INSERT INTO nodes (parent, key, structure_family, metadata, specs) "
            "VALUES (?, ?, ?, ?, ?) RETURNING id",
            *(parent, key, family, _json(metadata), _json(specs)),
        )

    def set_metadata(self, node: int, metadata: Mapping[str, Any]) -> None:
        self.transaction.execute(
            "UPDATE nodes SET metadata = ? WHERE id = ?", (_json(metadata), node)
        )

    def add_source(
        self,
        node: int,
        family: str,
        structure: Mapping[str, Any],
        uri: str,
        parameters: Mapping[str, Any],
    ) -> int:
        source = self._one(
            "INSERT INTO data_sources "
            "(node_id, structure_family, structure_id, mimetype, parameters, management) "
            "VALUES (?, ?, ?, ?, ?, 'writable') RETURNING id",
            *(node, family, self._structure_id(structure), MIMETYPES[family], _json(parameters)),
        )
        self.transaction.execute(
            "INSERT OR IGNORE INTO assets (data_uri, is_directory) VALUES (?, ?)",
            (uri, family == "array"),
        )
        self.transaction.execute(
            "INSERT INTO data_source_asset_association (data_source_id, asset_id, parameter) "
            "SELECT ?, id, 'data_uri' FROM assets WHERE data_uri = ?",
            (source, uri),
        )
        return source

    def set_structure(self, source: int, structure: Mapping[str, Any]) -> None:
        self.transaction.execute(
            "UPDATE data_sources SET structure_id = ? WHERE id = ?",
            (self._structure_id(structure), source),
        )

    def close(self) -> None:
        self.transaction.close()

    def _structure_id(self, structure: Mapping[str, Any]) -> str:
        text = _json(structure)
        structure_id = compute_structure_id(json.loads(text))
        self.transaction.execute(
            "INSERT OR IGNORE INTO structures (id, structure) VALUES (?, ?)", (structure_id, text)
        )
        return structure_id

    def _one(self, statement: str, *values: Any) -> int:
        return self.transaction.execute(statement, values).fetchall()[0][0]


def _json(value: Any) -> str:
    return safe_json_dump(truncate_json_overflow(value)).decode()
