"""`krism verify`, `--repair` and `krism delete`."""

import io
import json
import shutil
from contextlib import closing

import numpy as np
import pyarrow
import pytest

from krism.errors import KrismWarning
from plans.documents import runs_of
from plans.records.record import start_metadata
from profiles import open_catalog
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import RunStore
from tests.catalog.acquisitions import files_of, flip, format_1_catalog, frame_file
from tests.catalog.synthetic import documents, store, values_of, whole_events


@pytest.fixture
def three(tmp_path):
    with open_runs(tmp_path / "runs", create=True) as runs:
        return runs.folder, [store(runs, count, scan_id=count - 1) for count in (2, 3, 4)]


def test_verifying_names_every_fault_and_shows_each_run(three, krism_command):
    folder, uids = three
    status, out, err = krism_command("verify", "--catalog", folder)
    assert (status, err) == (0, "") and f"[2/3] run {uids[1][:8]}" in out
    flip(frame_file(folder, uids[1], 1))
    frame_file(folder, uids[1], 3, key="lcos_pattern").unlink()
    status, out, err = krism_command("verify", "--catalog", folder)
    assert status == 1 and err.count("\n") == 1 and uids[1][:8] in err
    assert "camera_image of frame 1" in out and "lcos_pattern of frame 3" in out
    assert [krism_command("verify", n, "--catalog", folder)[0] for n in (1, 2, 3)] == [0, 1, 0]
    found = json.loads(krism_command("verify", "--json", "--catalog", folder)[1])
    assert not found["whole"] and [len(run["lost"]) for run in found["runs"]] == [0, 2, 0]


def test_a_killed_run_is_whole_as_far_as_it_got(three, krism_command, tmp_path):
    with open_runs(three[0], create=True) as runs, closing(RunStore(runs)) as storing:
        for pair in documents(2, end=None):
            storing(*pair)
        left = shutil.copytree(three[0], tmp_path / "left")
        assert krism_command("verify", "--catalog", three[0])[0] == 0
    status, out, _ = krism_command("verify", "--catalog", left)
    assert status == 0 and "as far as it got" in out


@pytest.mark.slow
@pytest.mark.parametrize("index", [None, b"not a database" * 99])
def test_repairing_rebuilds_the_index_and_destroys_nothing(three, krism_command, index):
    (folder, uids), path = three, three[0] / "catalog.db"
    before = files_of(folder / "arrays")
    path.unlink() if index is None else path.write_bytes(index)
    status, out, err = krism_command("runs", "--catalog", folder)
    assert status == 0 and all(uid[:8] in out for uid in uids) and "--repair" in err
    assert krism_command("verify", "--catalog", folder)[0] == 1 and path.exists() == bool(index)
    assert krism_command("verify", "--repair", "--catalog", folder)[0] == 0
    assert files_of(folder / "arrays") == before
    assert [kept.read_bytes() for kept in folder.glob("*.damaged-*")] == ([index] if index else [])
    with open_catalog(folder) as catalog:
        assert list(catalog) == uids
        assert (catalog[-1].primary["camera_image"][3] == values_of(3)["camera_image"]).all()


def test_a_writer_never_replaces_a_lost_index_with_an_empty_one(three):
    folder, uids = three
    (folder / "catalog.db").unlink()
    with pytest.warns(KrismWarning, match="made anew"), open_runs(folder, create=True) as runs:
        assert list(runs.index.listing()) == uids


def test_a_run_folder_that_is_copied_in_becomes_part_of_the_catalog(three, folder, krism_command):
    shutil.copytree(three[0] / "arrays" / three[1][2], folder / "arrays" / three[1][2])
    assert krism_command("verify", "--catalog", folder)[0] == 0
    with open_runs(folder) as runs:
        assert three[1][2] in runs.index.listing() and whole_events(runs[three[1][2]]) == 4


def test_repairing_keeps_the_runs_of_format_1(tmp_path, krism_command):
    old = format_1_catalog(tmp_path).name
    with open_runs(tmp_path, create=True) as runs:
        new = store(runs)
        with runs.index.writing() as index:
            index.execute("UPDATE nodes SET metadata = '{' WHERE key = ?", (new,))
    assert krism_command("verify", "--catalog", tmp_path)[0] == 1
    assert krism_command("verify", "--repair", "--catalog", tmp_path)[0] == 0
    with open_runs(tmp_path) as runs:
        assert list(runs.index.listing()) == [old, new]


@pytest.mark.parametrize("database", ["catalog.db", "tables.db"])
def test_a_format_1_run_without_its_databases_is_named(tmp_path, krism_command, database):
    home = format_1_catalog(tmp_path)
    before = files_of(home)
    (tmp_path / database).unlink()
    for command in (["replay", "last"], ["verify", "--repair"], ["verify"]):
        status, _, err = krism_command(*command, "--catalog", tmp_path)
        assert status == 1 and f"run {home.name[:8]}" in err and "damaged" in err
    assert files_of(home) == before


def test_a_run_that_may_have_been_a_calibration_is_not_passed_over_in_silence(tmp_path):
    with open_runs(tmp_path, create=True) as runs:
        uid = store(runs, **start_metadata("calibration", "bench", step="sensor"))
        for path in (tmp_path / "catalog.db", *(tmp_path / "arrays" / uid).glob("*.json*")):
            path.unlink()
        with pytest.warns(KrismWarning, match=f"run {uid[:8]} is damaged"):
            assert not list(runs_of(runs, "calibration", "bench"))


def test_the_size_that_is_listed_is_that_of_the_frames_and_documents(three, krism_command):
    rows = json.loads(krism_command("runs", "--json", "--catalog", three[0])[1])["runs"]
    for row in rows:
        files = files_of(three[0] / "arrays" / row["uid"])
        record = [path for path in files if path.name.startswith(("c.", "documents"))]
        assert row["bytes"] == sum(len(files[path]) for path in record)


@pytest.mark.parametrize(("answer", "left"), [("y\n", 2), ("\n", 3), ("no\n", 3), ("", 3)])
def test_deleting_asks_first(three, krism_command, monkeypatch, answer, left):
    folder, uids = three
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    status, out, _ = krism_command("delete", 2, "--catalog", folder)
    assert uids[1][:8] in out and "[y/N]" in out and status == left - 2
    assert len(list((folder / "arrays").iterdir())) == left
    assert f"all is whole: {left} runs" in krism_command("verify", "--catalog", folder)[1]


def test_a_run_that_is_being_written_is_not_deleted(three, krism_command):
    *begun, stop = documents(2)
    with open_runs(three[0], create=True) as runs, closing(RunStore(runs)) as storing:
        for pair in begun:
            storing(*pair)
        status, _, err = krism_command("delete", 1, "last", "--yes", "--catalog", three[0])
        assert status == 1 and "is being written" in err and len(runs) == 4
        assert runs[-1].is_being_written
        storing(*stop)
        assert not runs[-1].is_being_written
        assert krism_command("delete", "last", "--yes", "--catalog", three[0])[0] == 0


def test_a_killed_deletion_is_finished_by_the_next_command(three, krism_command, monkeypatch):
    with monkeypatch.context() as killed:
        killed.setattr(shutil, "rmtree", lambda *_, **__: None)
        krism_command("delete", 2, "--yes", "--catalog", three[0])
    assert len(list((three[0] / "arrays").iterdir())) == 3
    krism_command("runs", "--catalog", three[0])
    assert {path.name for path in (three[0] / "arrays").iterdir()} == {three[1][0], three[1][2]}


def test_a_run_that_cannot_be_indexed_keeps_no_command_from_working(
    three, krism_command, monkeypatch
):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("pyarrow.BufferOutputStream", exhausted)
    with open_runs(three[0], create=True) as runs, pytest.warns(KrismWarning, match="is stored"):
        uid = store(runs)
    assert uid[:8] in krism_command("runs", "--catalog", three[0])[1]
    assert "[4/4]" in krism_command("verify", "--catalog", three[0])[1]
    assert krism_command("delete", uid, "--yes", "--catalog", three[0])[0] == 0


def test_large_frames_that_change_their_shape_are_indexed_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("profiles.catalog.layout.MOST_COPIED_VALUES", 10)
    with open_runs(tmp_path, create=True) as runs:
        uid = store(runs, 2, values=lambda index: {"frame": np.ones((3, 3 + index))})
    with pyarrow.ipc.open_file(tmp_path / "arrays" / uid / "primary" / "table.arrow") as table:
        assert table.read_all()["frame"][1].as_py() == "an array of shape (3, 4)"
