import json
import shutil
import zipfile
from contextlib import closing

import numpy as np
import pytest

from krism.errors import KrismError
from plans.documents import documents_of
from plans.records.record import start_metadata
from profiles import open_catalog
from profiles.catalog.packing import pack, unpack
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import RunStore
from tests.catalog.acquisitions import flip
from tests.catalog.synthetic import documents, store, whole_events


@pytest.fixture(scope="module")
def packed(catalog, tmp_path_factory):
    path = tmp_path_factory.mktemp("packed") / "run.krism"
    pack(catalog[store(catalog, 3, streams=("dark", "primary"), sample="光")], path)
    return path


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with open_runs(tmp_path_factory.mktemp("empty"), create=True) as opened:
        yield opened


@pytest.mark.parametrize("options", [{}, {"end": None}, {"krism": None}])
def test_a_run_arrives_as_it_left(krism_command, catalog, folder, tmp_path, options):
    uid, path = store(catalog, 3, streams=("dark", "primary"), **options), tmp_path / "a.krism"
    assert krism_command("pack", uid, "--catalog", catalog.folder, "--out", path)[0] == 0
    with open_runs(folder) as other:
        assert krism_command("unpack", path, "--catalog", folder)[0] == 0
        np.testing.assert_equal(*(list(documents_of(each[uid])) for each in (other, catalog)))
        assert "already in the catalog" in krism_command("unpack", path, "--catalog", folder)[2]
    assert "exists" in krism_command("pack", uid, "--catalog", catalog.folder, "--out", path)[2]


def test_a_packed_run_opens_as_a_catalog(packed):
    with open_catalog(packed) as opened:
        assert (len(opened), opened[-1].start["sample"], whole_events(opened[-1])) == (1, "光", 6)
    assert not opened.folder.exists()


def first(manifest, name):
    return next(entry for entry in manifest["documents"] if entry["name"] == name)


def last_frame(manifest, member):
    manifest["documents"][-2]["arrays"]["camera_image"] = member


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.update(pack_version=3), "pack version 3"),
        (lambda m: first(m, "start")["document"]["krism"].update(format=99), "format version 99"),
        (lambda m: first(m, "start")["document"].update(uid="../../run"), "its uid is"),
        (lambda m: first(m, "descriptor")["document"].update(name=".."), "holds the name"),
        (lambda m: first(m, "event").update(name="resource"), "not those of one run"),
        (lambda m: m["documents"].extend(m["documents"]), "not those of one run"),
        (lambda m: first(m, "event")["arrays"].update(camera_image="gone.npy"), "gone.npy"),
        (lambda m: first(m, "event")["arrays"].update(camera_image="objects.npy"), "Object arr"),
        (lambda m: m["documents"][-2]["document"].pop("time"), "lacks 'time'"),
        (lambda m: first(m, "start")["document"].update(time=1e300), "holds the time"),
        (lambda m: m["documents"][-1]["document"].update(num_events={"a": 10**12}), "lacks events"),
        (lambda m: last_frame(m, "small.npy"), r"shape \(2, 2\), and not \(6, 8\)"),
        (lambda m: last_frame(m, "huge.npy"), r"\(15000, 15000\) takes 429 MiB.* limit is 256"),
    ],
)
def test_a_wrong_pack_adds_nothing(packed, empty, tmp_path, edit, cause):
    with zipfile.ZipFile(packed) as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        manifest = json.loads(old.read("run.json"))
        edit(manifest)
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "run.json" else old.read(name))
        with new.open("objects.npy", "w") as member:
            np.save(member, np.full((6, 8), {}))
        with new.open("small.npy", "w") as member:
            np.save(member, np.zeros((2, 2), np.uint16))
        with new.open("huge.npy", "w") as member:
            header = {"descr": "<u2", "fortran_order": False, "shape": (15000, 15000)}
            np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(KrismError, match=cause):
        unpack(tmp_path / "edited", empty)
    assert len(empty) == 0


def test_the_total_is_limited_in_packing_and_unpacking(packed, empty, tmp_path, monkeypatch):
    with open_runs(packed) as runs:
        monkeypatch.setattr("profiles.catalog.packing.LARGEST_TOTAL_BYTES", 800)
        with pytest.raises(KrismError, match="more than a pack's limit"):
            pack(runs[-1], tmp_path / "run.krism")
    with pytest.raises(KrismError, match="more than a pack's limit"):
        unpack(packed, empty)
    assert len(empty) == 0 and not any(tmp_path.iterdir())


def test_several_runs_go_in_one_file(krism_command, folder, tmp_path):
    source, path = tmp_path / "source", tmp_path / "runs.krism"
    with open_runs(source, create=True) as runs:
        outer = store(runs, 1, krism=None, scan_id=2)
        inside = start_metadata("acquisition", "bench", scan={"uid": outer})
        uids = [outer, *(store(runs, n, scan_id=n, **inside) for n in (3, 4))]
        uids += [store(runs, n, scan_id=n) for n in (5, 6, 7)]
    assert "5 runs" in krism_command("pack", 2, "5..6", 3, "--catalog", source, "--out", path)[1]
    with open_runs(path) as runs:
        assert [run.uid for run in runs.newest_first()] == uids[4::-1]

    spoilt = shutil.copy(path, tmp_path / "spoilt.krism")
    with zipfile.ZipFile(path) as archive:
        flip(spoilt, archive.getinfo("run.json").header_offset - 5)
    assert "not a whole packed run" in krism_command("unpack", spoilt, "--catalog", folder)[2]
    assert "5 runs are now" in krism_command("unpack", path, "--catalog", folder)[1]
    assert "all 5 runs are already" in krism_command("unpack", path, "--catalog", folder)[2]
    krism_command("delete", "4..5", "--yes", "--catalog", folder)
    assert "2 runs are now" in krism_command("unpack", path, "--catalog", folder)[1]
    with open_runs(folder) as runs:
        assert [whole_events(runs[uid]) for uid in uids[:5]] == [1, 3, 4, 5, 6]


def test_a_truncated_pack_is_named(packed, empty, tmp_path):
    (tmp_path / "half").write_bytes(packed.read_bytes()[:2000])
    with pytest.raises(KrismError, match="half is not a whole packed run"):
        unpack(tmp_path / "half", empty)


def test_unpacking_works_again_after_the_disk_filled(packed, folder, monkeypatch):
    usage, free = shutil.disk_usage(folder), iter([2**40] * 5)
    with open_runs(folder, create=True) as catalog:
        with monkeypatch.context() as filling, pytest.raises(KrismError, match="disk is full"):
            filling.setattr(shutil, "disk_usage", lambda _: usage._replace(free=next(free, 0)))
            unpack(packed, catalog)
        unpack(packed, catalog)
        assert [whole_events(run) for run in catalog.newest_first()] == [6, 3]


def test_a_killed_unpacking_does_not_block_the_next(packed, folder, tmp_path, monkeypatch):
    usage, calls = shutil.disk_usage(folder), iter(range(99))

    def copy_midway(_):
        if next(calls) == 5:
            shutil.copytree(folder, tmp_path / "killed")
        return usage

    with open_runs(folder, create=True) as runs, monkeypatch.context() as watching:
        watching.setattr(shutil, "disk_usage", copy_midway)
        unpack(packed, runs)
    assert list((tmp_path / "killed" / "arrays").glob(".arriving-*"))
    with open_runs(tmp_path / "killed", create=True) as runs:
        assert len(runs) == len(list((runs.folder / "arrays").iterdir())) == 1
        assert whole_events(runs[unpack(packed, runs)[0]]) == 6


def test_a_whole_run_replaces_its_own_beginning(folder, tmp_path):
    run = list(documents(3))
    for place, part in ((tmp_path / "whole", run), (folder, run[:3])):
        with open_runs(place, create=True) as runs, closing(RunStore(runs)) as storing:
            for pair in part:
                storing(*pair)
    with open_runs(tmp_path / "whole") as whole, open_runs(folder, create=True) as runs:
        pack(whole[-1], tmp_path / "run.krism")
        assert whole_events(runs[unpack(tmp_path / "run.krism", runs)[0]]) == 3
