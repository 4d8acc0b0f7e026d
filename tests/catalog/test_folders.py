"""A catalog's folder, wherever it is put and whatever is done to it."""

import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from tiled.alembic_utils import downgrade
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH
from tiled.catalog.core import ALL_REVISIONS

from krism.errors import KrismError
from profiles import open_catalog
from profiles.catalog.index import Index
from tests.catalog.synthetic import store, values_of, whole_events

PLAIN_READER = """
import sys, databroker
run = databroker.catalog["lab"][-1]
print(int(run.primary.read()["camera_image"].sum()), *(name for name, _ in run.documents()))
assert not {"krism", "profiles", "plans"} & sys.modules.keys()
"""

CARELESS_READER = """
import gc, sys, profiles
from tests.catalog.synthetic import whole_events
runs = list(profiles.open_catalog(sys.argv[1]).values())
gc.collect()
print(*map(whole_events, runs))
"""


def contents(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in (folder, *folder.rglob("*"))
    }


def execute(database, statement):
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute(statement)


@pytest.mark.parametrize("name", ["a b 100% %41 µ光;é", "arrays/arrays"])
def test_a_folder_is_made_moved_and_added_to(tmp_path, name):
    with open_catalog(tmp_path / "first" / name, create=True) as catalog:
        store(catalog, 2)
    (tmp_path / "first").rename(tmp_path / "second")
    with open_catalog(tmp_path / "second" / name, create=True) as catalog:
        store(catalog, 3)
        assert [whole_events(run) for run in catalog.values()] == [2, 3]
    assert list(tmp_path.iterdir()) == [tmp_path / "second"]


def test_a_copy_leaves_the_original_alone(folder, tmp_path):
    with open_catalog(folder):
        pass
    copy = shutil.copytree(folder, tmp_path / "copy")
    # A copy that read these would find no frames.
    shutil.rmtree(folder / "arrays")
    execute(folder / "tables.db", "DROP TABLE _dataset_id_counter")
    before = contents(folder)
    with open_catalog(copy, create=True) as catalog:
        store(catalog, 2)
        assert [whole_events(run) for run in catalog.values()] == [3, 2]
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "mode", "obstacle"),
    [("archive 100%", 0o555, "read-only"), ("lab #2 why?", 0o755, "holds '#'")],
)
def test_a_folder_that_cannot_be_written_is_read_untouched(folder, name, mode, obstacle):
    folder = folder.rename(folder.with_name(name))
    for path in (*folder.rglob("*"), folder):
        path.chmod(mode)
    before = contents(folder)
    with open_catalog(folder) as catalog:
        assert whole_events(catalog[-1]) == 3
    with pytest.raises(KrismError, match=obstacle):
        open_catalog(folder, create=True)
    assert contents(folder) == before


def test_a_mistyped_folder_is_not_created(krism_command, tmp_path):
    status, _, err = krism_command("runs", "--catalog", tmp_path / "catlog")
    assert status == 1 and "there is no catalog" in err and not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: (folder / "tables.db").unlink(), "lost its tables.db"),
        (lambda folder: (folder / "catalog.db").write_text("text" * 99), "not a database"),
        (
            lambda folder: execute(
                folder / "catalog.db", "UPDATE alembic_version SET version_num = 'future'"
            ),
            "newer release",
        ),
    ],
)
def test_a_folder_that_cannot_be_trusted_is_refused(folder, damage, cause):
    damage(folder)
    for create in (False, True):
        with pytest.raises(KrismError, match=cause):
            open_catalog(folder, create=create)


def test_an_older_index_is_upgraded_and_kept(folder):
    older, uri = ALL_REVISIONS[1], f"sqlite+aiosqlite:///{folder}/catalog.db"
    downgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, uri, older)
    folder = folder.rename(folder.with_name("old 100%"))
    with open_catalog(folder, create=True) as catalog:
        store(catalog, 2)
        assert [whole_events(run) for run in catalog.values()] == [3, 2]
    assert (folder / f"catalog.db.{older}.backup").is_file()


def test_a_reader_does_not_wait_for_a_writer(folder):
    open_catalog(folder).close()
    with Index(folder).writing(), open_catalog(folder) as catalog:
        assert whole_events(catalog[-1]) == 3


def test_catalogs_that_are_open_together_stay_apart(folder, catalog, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", "forsomeserver")
    uid = store(catalog, 2)
    with open_catalog(folder) as other:
        open_catalog(folder).close()
        assert uid not in other and whole_events(other[-1]) == 3
        assert whole_events(catalog[uid]) == 2
    assert whole_events(catalog[uid]) == 2


def test_closing_releases_threads_and_files(folder):
    threads = set(threading.enumerate())
    with open_catalog(folder, create=True) as catalog:
        store(catalog, 2, end=None)
        whole_events(catalog[-1])
    assert not [file for file in psutil.Process().open_files() if str(folder) in file.path]
    # Zarr and Dask each keep one pool for the whole process.
    pools = ("zarr", "asyncio", "ThreadPoolExecutor")
    for thread in set(threading.enumerate()) - threads:
        if not thread.name.startswith(pools):
            thread.join(10)
            assert not thread.is_alive(), thread.name


def test_later_runs_are_whole_to_a_reader_that_never_closes(folder):
    """A second copy of SQLite on the tables would lose all but each stream's first event."""
    with open_catalog(folder, create=True) as catalog:
        for events in (2, 3, 4):
            assert whole_events(catalog[store(catalog, events)]) == events
            open_catalog(folder).close()
        command = [sys.executable, "-c", CARELESS_READER, folder]
        root = Path(__file__).parents[2]
        reader = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=200)
    assert (reader.returncode, reader.stdout, reader.stderr) == (0, "3 2 3 4\n", "")


def test_plain_databroker_reads_it(folder, documented, tmp_path):
    open_catalog(folder).close()
    (tmp_path / "profiles.d").mkdir()
    (tmp_path / "profiles.d" / "lab.yml").write_text(documented("lab.yml", folder))
    printed = subprocess.check_output(
        [sys.executable, "-c", PLAIN_READER],
        cwd=tmp_path,
        env=os.environ | {"TILED_PROFILES": str(tmp_path / "profiles.d")},
        text=True,
        timeout=200,
    )
    total, *names = printed.split()
    assert int(total) == sum(values_of(index)["camera_image"].sum() for index in range(3))
    assert names == ["start", "descriptor", "event", "event", "event", "stop"]
