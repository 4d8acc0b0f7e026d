"""Keep the index level with the runs' journals. It is only a cache of them."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from profiles.catalog import index_rows, journal, paths
from profiles.catalog.databases import LOCK_DEADLINE_S
from profiles.catalog.index import UNREADABLE, Index, Listed
from profiles.catalog.index_rows import Node
from profiles.catalog.paths import ARRAYS, INDEX
from profiles.catalog.run_reader import FolderRun


def behind(index: Index) -> list[str]:
    """The runs with more in their journal than in the index, oldest first."""
    listing, found = index.listing(), []
    for uid in paths.run_folders(index.folder):
        row = listing.get(uid, Listed(0, journal_bytes=0))
        if row.journal_bytes is not None and not row.has_ended:
            home = index.folder / ARRAYS / uid
            if journal.journal_bytes(home) > row.journal_bytes:
                found.append((journal.added_ns(home) or 0, uid))
    return [uid for _, uid in sorted(found)]


def add_run(index: Index, uid: str, patience_s: float = LOCK_DEADLINE_S) -> None:
    """Index as much of a run as its journal holds."""
    from profiles.catalog.layout import Layout

    root = index.root() or index.folder
    home = index.folder / ARRAYS / uid
    # All within the transaction, so that two processes never write the derived files at once.
    with index.writing(patience_s) as rows:
        length, run = journal.journal_bytes(home), FolderRun(home)
        if "unreadable" in run.metadata["start"]:
            return
        place = root if index.place == index.folder else index.place
        node = Layout(run, root, place).node(run.contents())
        if rows.execute(
            "SELECT 1 FROM revisions JOIN nodes ON nodes.id = node_id WHERE key = ?", (uid,)
        ).fetchone():
            node.metadata = index.metadata(uid) | {
                key: value for key, value in node.metadata.items() if key != "start"
            }
            node.metadata = {"start": run.metadata["start"]} | node.metadata
        crc32 = served_checksum(index_rows.get(rows, index_rows.put(rows, node)), home)
        # A seal that is still to come changes nothing that Tiled serves.
        row = (uid, length, "stop" in run.metadata, crc32)
        rows.execute("INSERT OR REPLACE INTO krism_runs VALUES (?, ?, ?, ?)", row)


def add_runs(index: Index, uids: Iterable[str], patience_s: float = LOCK_DEADLINE_S) -> None:
    """As far as possible: a run that cannot be indexed must not hide another."""
    for uid in uids:
        with suppress(*UNREADABLE):
            add_run(index, uid, patience_s)


def served_checksum(run: Node, home: Path) -> int:
    """Of a run's rows and of the files derived for Tiled."""
    crc32 = index_rows.checksum(run)
    for below in index_rows.own_files(run):
        path = home / below
        files = sorted(path.rglob("*")) if path.suffix == ".zarr" else [path, path / "zarr.json"]
        for file in filter(Path.is_file, files):
            crc32 = zlib.crc32(file.read_bytes(), crc32)
    return crc32


def is_served_as_stored(index: Index, run: FolderRun, row: Listed | None) -> bool:
    with suppress(*UNREADABLE), index.reading() as rows:
        if row is None or row.crc32 != served_checksum(
            node := index_rows.get(rows, row.node), run.home
        ):
            return False
        ends = [name for name in run.metadata if name != "start" or not row.is_amended]
        return all(node.metadata[name] == index_rows.servable(run.metadata[name]) for name in ends)
    return False


def rebuild(index: Index, order: Iterable[str]) -> Path | None:
    """Make the index anew, with the runs in this order. Returns where the old one is kept.

    A run without a journal, and an amended start, are copied from the old index if they can be.
    """
    salvaged: dict[str, tuple[Node, Listed]] = {}
    with suppress(*UNREADABLE):
        for uid, row in index.listing().items():
            if row.journal_bytes is None or row.is_amended:
                with suppress(*UNREADABLE), index.reading() as rows:
                    salvaged[uid] = index_rows.get(rows, row.node), row
    root = None
    with suppress(*UNREADABLE):
        root = index.root()
    kept = index.set_aside() if (index.place / INDEX).exists() else None
    index.create()
    index.move_home(root)
    for uid in order:
        has_journal = journal.journal_bytes(index.folder / ARRAYS / uid) > 0
        if uid in salvaged:
            with suppress(*UNREADABLE), index.writing() as rows:
                node = index_rows.put(rows, salvaged[uid][0])
                if salvaged[uid][1].is_amended:
                    rows.execute(
                        "INSERT INTO revisions (node_id, revision_number, metadata, specs) "
                        "SELECT id, 1, metadata, specs FROM nodes WHERE id = ?",
                        (node,),
                    )
        add_runs(index, [uid] if has_journal else [])
    index.move_home(root)
    return kept
