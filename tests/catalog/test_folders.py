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
from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION

from krism.errors import KrismError
from profiles import open_catalog
from profiles.catalog.index import REVISION, Index
from profiles.catalog.runs import open_runs
from tests.catalog.synthetic import served_events, store, values_of
from tests.catalog.tiled_schema import made_by_tiled, statements_of
from tests.compatibility.make_fixture import HERE

PLAIN_READER = """
import sys, databroker
run = databroker.catalog["lab"][-1]
print(int(run.primary.read()["camera_image"].sum()), *(name for name, _ in run.documents()))
assert not {"krism", "profiles", "plans"} & sys.modules.keys()
"""

LIGHT_WRITER = """
import sys
from profiles.cli import main
assert main(["runs", "--catalog", sys.argv[1]]) == 0 and "numpy" not in sys.modules
for command in (["unpack", sys.argv[2]], ["verify"], ["replay", "last"]):
    assert main([*command, "--catalog", sys.argv[1]]) == 0
import profiles.catalog.values, profiles.catalog.writer
assert not {"tiled", "pandas", "xarray", "bluesky", "zarr", "dask"} & sys.modules.keys()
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
    with open_runs(tmp_path / "first" / name, create=True) as catalog:
        store(catalog, 2)
    (tmp_path / "first").rename(tmp_path / "second")
    with open_catalog(tmp_path / "second" / name, create=True) as catalog:
        store(catalog, 3)
        assert [served_events(run) for run in catalog.values()] == [2, 3]
    assert list(tmp_path.iterdir()) == [tmp_path / "second"]


def test_a_copy_leaves_the_original_alone(folder, tmp_path):
    open_runs(folder).close()
    copy = shutil.copytree(folder, tmp_path / "copy")
    # A copy that read these would find no frames.
    shutil.rmtree(folder / "arrays")
    before = contents(folder)
    with open_catalog(copy, create=True) as catalog:
        store(catalog, 2)
        assert [served_events(run) for run in catalog.values()] == [3, 2]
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
        assert served_events(catalog[-1]) == 3
    with pytest.raises(KrismError, match=obstacle):
        open_catalog(folder, create=True)
    assert contents(folder) == before


def test_a_mistyped_folder_is_not_created(krism_command, tmp_path):
    status, _, err = krism_command("runs", "--catalog", tmp_path / "catlog")
    assert status == 1 and "there is no catalog" in err and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_an_older_index_is_upgraded_and_kept(folder):
    older, uri = ALL_REVISIONS[1], f"sqlite+aiosqlite:///{folder}/catalog.db"
    downgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, uri, older)
    folder = folder.rename(folder.with_name("old 100%"))
    with open_catalog(folder, create=True) as catalog:
        store(catalog, 2)
        assert [served_events(run) for run in catalog.values()] == [3, 2]
    assert (folder / f"catalog.db.{older}.backup").is_file()


def test_a_reader_does_not_wait_for_a_writer(folder):
    open_runs(folder).close()
    with Index(folder).writing(), open_catalog(folder) as catalog:
        assert served_events(catalog[-1]) == 3


def test_catalogs_that_are_open_together_stay_apart(folder, catalog, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", "forsomeserver")
    uid = store(catalog, 2)
    with open_catalog(folder) as other:
        open_catalog(folder).close()
        assert uid not in other and served_events(other[-1]) == 3
        assert served_events(catalog[uid]) == 2
    assert served_events(catalog[uid]) == 2


def test_closing_releases_threads_and_files(folder):
    threads = set(threading.enumerate())
    with open_catalog(folder, create=True) as catalog:
        store(catalog, 2, end=None)
        served_events(catalog[-1])
    assert not [file for file in psutil.Process().open_files() if str(folder) in file.path]
    # Zarr and Dask each keep one pool for the whole process.
    pools = ("zarr", "asyncio", "ThreadPoolExecutor")
    for thread in set(threading.enumerate()) - threads:
        if not thread.name.startswith(pools):
            thread.join(10)
            assert not thread.is_alive(), thread.name


@pytest.mark.slow
def test_plain_databroker_reads_it(folder, documented, tmp_path):
    open_runs(folder).close()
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


def test_the_tiled_schema_is_the_one_that_tiled_makes(tmp_path):
    def schema(path):
        found = (line for line in statements_of(path) if "krism_" not in line)
        return {frozenset(line.replace(",", " ").split()) for line in found}

    open_runs(tmp_path / "ours", create=True).close()
    assert REVISION == REQUIRED_REVISION, "see tests/catalog/tiled_schema.py"
    assert schema(tmp_path / "ours" / "catalog.db") == schema(made_by_tiled(tmp_path))


def test_an_index_from_a_newer_tiled_is_read_around_and_never_written(folder, krism_command):
    execute(folder / "catalog.db", "UPDATE alembic_version SET version_num = 'future'")
    before = (folder / "catalog.db").read_bytes()
    with pytest.raises(KrismError, match="newer release"):
        open_runs(folder, create=True)
    assert "finished" in krism_command("runs", "--catalog", folder)[1]
    assert (folder / "catalog.db").read_bytes() == before


def test_reading_through_a_second_path_leaves_the_index_alone(folder, tmp_path, monkeypatch):
    (tmp_path / "mount").symlink_to(folder)
    with open_catalog(folder) as first:
        home = Index(folder).home()
        # A mount, unlike a link, does not resolve to the first path.
        monkeypatch.setattr(Path, "resolve", lambda path, strict=False: path.absolute())
        with open_catalog(tmp_path / "mount", create=True) as second:
            store(second, 2)
            assert served_events(second[-2]) == 3
        assert Index(folder).home() == home and served_events(first[-1]) == 2
    assert b"/mount/" not in (folder / "catalog.db").read_bytes()


def test_another_machine_reads_without_touching_the_index(folder, tmp_path, monkeypatch):
    open_runs(folder).close()
    mounted = folder.rename(tmp_path / "mounted")
    before = (mounted / "catalog.db").read_bytes()
    monkeypatch.setattr("platform.node", lambda: "another machine")
    with open_catalog(mounted) as catalog:
        assert served_events(catalog[-1]) == 3
    assert (mounted / "catalog.db").read_bytes() == before


@pytest.mark.slow
def test_a_folder_is_written_listed_and_replayed_without_tiled(folder):
    command = [sys.executable, "-c", LIGHT_WRITER, folder, HERE / "format-2.krism"]
    subprocess.run(command, cwd=HERE.parents[1], check=True, timeout=200)
