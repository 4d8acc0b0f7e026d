"""Have Tiled make the empty index that a new catalog starts from.

After a change of Tiled's revision, run `python -m tests.catalog.empty_index`, set `REVISION` in
profiles/catalog/index.py, and run the tests in this folder.
"""

import gzip
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from tiled.catalog.core import initialize_catalog_database

from profiles.catalog.index import EMPTY_INDEX
from profiles.catalog.paths import INDEX, index_uri


def made_by_tiled(folder):
    initialize_catalog_database(index_uri(folder))
    with closing(sqlite3.connect(folder / INDEX)) as index:
        index.execute("PRAGMA journal_mode=WAL")
    return folder / INDEX


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        EMPTY_INDEX.write_bytes(gzip.compress(made_by_tiled(Path(scratch)).read_bytes(), mtime=0))
