"""Whatever happens to a catalog's files, the cube is the same or the damage is named."""

import hashlib
import json
import os
import random
import shutil
import stat
import warnings
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import plans
from krism.errors import KrismError, KrismWarning
from plans.documents import DamageError, stored
from plans.records import record
from plans.records.results import Acquisition
from profiles import open_catalog
from profiles.catalog.runs import open_runs, summaries
from profiles.catalog.writer import RunStore
from tests.catalog.acquisitions import acquisition, add, files_of, flip, format_1_catalog
from tests.catalog.acquisitions import frame_file as frame
from tests.compatibility.make_fixture import HERE

pytestmark = pytest.mark.filterwarnings("ignore::krism.errors.KrismWarning")
_cubes = {}


def cube_of(run):
    """Reconstructing is slow and repeatable, so it is done once for each distinct input."""
    found = Acquisition.stored_in(run)
    inputs = hashlib.sha256(repr((found.start, found.warnings)).encode())
    inputs.update(record.attachment_of(run, "calibration"))
    for one in found.frames:
        inputs.update(repr(one).encode() + one.values.tobytes() + one.variance.tobytes())
        inputs.update(one.pattern.tobytes())
    if inputs.digest() not in _cubes:
        cube = found.reconstruct()
        _cubes[inputs.digest()] = cube.to_array().tobytes(), cube.warnings, cube.provenance["uid"]
    return _cubes[inputs.digest()]


@pytest.fixture(scope="module")
def _pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    uids = [add(folder, acquisition(number)) for number in (1, 2)]
    with open_runs(folder) as runs:
        return folder, {uid: cube_of(runs[uid]) for uid in uids}


@pytest.fixture
def pair(_pair, tmp_path):
    """A catalog of two acquisitions, and the uid of the newer."""
    return shutil.copytree(_pair[0], tmp_path / "runs"), list(_pair[1])[-1]


def kind_of(path):
    return path.parent.name if path.name.startswith("c.") else path.name


def spoil(path, how, others, chance):
    size = path.stat().st_size
    if how == "deleted":
        path.unlink()
    elif how == "cut short":
        lines = [at + 1 for at, byte in enumerate(path.read_bytes()[:-1]) if byte == 10]
        at_a_line = path.suffix == ".jsonl" and chance.random() < 0.5
        os.truncate(path, chance.choice(lines) if at_a_line else chance.randrange(size))
    elif how == "flipped":
        flip(path, chance.randrange(size), chance.randrange(8))
    elif how == "zeroed":
        with path.open("r+b") as file:
            file.write(bytes(min(4096, size - file.seek(chance.randrange(size)))))
    else:
        shutil.copyfile(chance.choice(others), path)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["deleted", "cut short", "flipped", "zeroed", "swapped"])
def test_any_damage_to_any_file(_pair, tmp_path, krism_command, how):
    (original, cubes), chance = _pair, random.Random(how)
    by_kind, outcomes = defaultdict(list), Counter()
    for path, data in files_of(original).items():
        if data:
            by_kind[kind_of(path)].append(path.relative_to(original))
    assert by_kind.keys() == {
        *("catalog.db", "documents.jsonl", "seal.json", "table.arrow", "zarr.json"),
        *("camera_image", "lcos_pattern", "calibration_bytes"),
    }
    folder = shutil.copytree(original, tmp_path / "runs")
    open_runs(folder).close()
    sound = files_of(folder)
    for turn, kind in enumerate([*by_kind] * 5 + ["documents.jsonl", "catalog.db"] * 2):
        target = chance.choice(by_kind[kind])
        donors = [path for path in by_kind[kind] if path != target] or by_kind["seal.json"]
        before = (folder / target).read_bytes()
        spoil(folder / target, how, [folder / path for path in donors], chance)
        is_changed = not (folder / target).exists() or (folder / target).read_bytes() != before
        is_lost = False
        with open_runs(folder) as runs:
            assert runs.find("last").uid == list(cubes)[-1]
            assert cubes.keys() <= {row["uid"] for row in summaries(runs)}
            for uid, cube in cubes.items():
                try:
                    assert cube_of(runs[uid]) == cube, target
                except DamageError as error:
                    assert uid in target.parts and f"run {uid[:8]} is damaged" in str(error)
                    assert f"stream {target.parts[2]!r}" in str(error) or kind == "documents.jsonl"
                    is_lost = True
        outcomes[is_lost] += 1
        # A change to a page of the index that nothing uses is no damage.
        if is_changed and kind != "catalog.db":
            assert krism_command("verify", target.parts[1], "--catalog", folder)[0] == 1, target
        if turn < len(by_kind) or kind == "catalog.db":
            status, out, _ = krism_command("verify", "--repair", "--catalog", folder)
            assert status == is_lost, (target, out)
        left = files_of(folder)
        for path in left.keys() - sound.keys():
            path.unlink()
        for path in (path for path in sound if left.get(path) != sound[path]):
            path.write_bytes(sound[path])
    assert outcomes[True] >= 15 and outcomes[False] >= 15


class Disk:
    """Notes what each `fsync` makes safe: a file's bytes, or the names in a folder."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.safe, self.on_sync = folder, {}, lambda: None
        for path in (folder, *folder.rglob("*")):
            self._note(path)
        monkeypatch.setattr(os, "fsync", self._fsync)

    def _fsync(self, descriptor):
        self.on_sync()
        self._note(Path(f"/proc/self/fd/{descriptor}"))

    def _note(self, path):
        status = path.stat()
        is_folder = stat.S_ISDIR(status.st_mode)
        self.safe[status.st_ino] = (
            {p.name for p in path.iterdir()} if is_folder else path.read_bytes()
        )

    def after_a_power_cut(self, copy, chance, kept, folder=None):
        """Each write that was not forced to disk survives with the probability `kept`."""
        folder = folder or self.folder
        copy.mkdir()
        for path in sorted(folder.iterdir()):
            if path.name not in self.safe.get(folder.stat().st_ino, ()) and chance.random() > kept:
                continue
            if path.is_dir():
                self.after_a_power_cut(copy / path.name, chance, kept, path)
                continue
            data, safe = path.read_bytes(), self.safe.get(path.stat().st_ino, b"")
            if data != safe and chance.random() > kept:
                torn = data[: chance.randint(min(len(safe), len(data)), len(data))]
                data = chance.choice([safe, torn, safe.ljust(len(data), b"\0")])
            (copy / path.name).write_bytes(data)


class Unhurried:
    """Stands in for the thread that forces files to disk, and does so as late as it may."""

    def __init__(self, *_):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def submit(self, work, path):
        return type("Later", (), {"result": lambda _: work(path)})()


@pytest.mark.slow
def test_a_power_cut_at_any_point_of_a_run(pair, _pair, tmp_path, monkeypatch):
    (folder, _), chance, documents = pair, random.Random(0), acquisition(3)
    uid, cuts, outcomes = documents[0][1]["uid"], [], Counter()
    monkeypatch.setattr("profiles.catalog.writer.ThreadPoolExecutor", Unhurried)

    def cut(kept):
        cuts.append(tmp_path / f"cut-{len(cuts)}")
        disk.after_a_power_cut(cuts[-1], chance, kept)

    with open_runs(folder, create=True) as runs, closing(RunStore(runs)) as store:
        with monkeypatch.context() as watching:
            disk = Disk(folder, watching)
            disk.on_sync = lambda: chance.random() < 0.6 and cut(chance.choice([0.5, 0.97, 1]))
            for pair_ in documents:
                store(*pair_)
                cut(chance.choice([0.5, 0.97]))
            cut(0)
        whole = cube_of(runs[uid])
        counts = [capture.counts for capture in record.captures_of(runs[uid])]
    for left in cuts:
        with open_runs(left) as runs:
            assert all(cube_of(runs[other]) == cube for other, cube in _pair[1].items())
            if uid not in runs:
                outcomes["never began"] += 1
            elif record.is_finished(runs[uid]):
                outcomes["finished"] += 1
                assert cube_of(runs[uid]) == whole
            else:
                assert left != cuts[-1], "the run had been reported as finished"
                shots = record.stored_shots(runs[uid], until_damage=True)
                found = [shot.values()["camera_image"] for shot in shots]
                np.testing.assert_equal(found, counts[: len(found)])
                try:
                    assert "unfinished" in Acquisition.stored_in(runs[uid]).warnings[-1]
                    outcomes["unfinished"] += 1
                except KrismError as error:
                    assert f"run {uid[:8]}" in str(error)
                    outcomes["named"] += 1
    assert len(outcomes) == 4 and len(cuts) > 40


@pytest.mark.slow
def test_damage_is_named_wherever_frames_are_read(pair, krism_command, tmp_path):
    folder, uid = pair
    frame(folder, uid, 3).unlink()
    named = f"run {uid[:8]} is damaged: camera_image of frame 3 in stream 'primary' is missing"
    for command, out in (("replay", "cube.npz"), ("report", "page.html"), ("pack", "run.krism")):
        status, _, err = krism_command(command, "2", "--catalog", folder, "--out", tmp_path / out)
        assert status == 1 and named in err and not (tmp_path / out).exists()
    with open_catalog(folder) as catalog:
        for read in (plans.replay, plans.read_frames, record.stored_shots):
            with pytest.raises(DamageError, match=named):
                [shot.values() for shot in read(catalog[uid])]
        assert plans.replay(catalog[1]).provenance["frames"] == 6


def test_skipping_damage_gives_the_cube_of_the_rest(pair, krism_command):
    folder, uid = pair
    with open_runs(folder) as runs:
        frames, _ = plans.read_frames(runs[uid])
        flip(frame(folder, uid, 4))
        rest = Acquisition.stored_in(runs[uid], skip_damaged=True)
        with pytest.warns(KrismWarning, match="frame 4 in stream 'primary' is not as it was"):
            cube = rest.reconstruct()
        whole_products, _ = plans.read_frames(runs[uid], skip_damaged=True)
    np.testing.assert_equal(
        *([f.values for f in of] for of in (rest.frames, frames[:3] + frames[4:]))
    )
    assert cube.provenance["frames"] == 5 and cube.provenance["skipped_damage"]
    assert {f.group for f in whole_products} == {f.group for f in frames} - {frames[3].group}
    status, out, _ = krism_command("replay", 2, "--catalog", folder, "--skip-damaged", "--json")
    assert status == 0 and "made from the rest" in json.loads(out)["warnings"][0]


def test_skipping_a_frame_that_was_retaken_loses_no_other(tmp_path):
    documents = acquisition(1)
    coded = [document for _, document in documents if "tag_retake" in document.get("data", ())]
    coded[2]["data"] = coded[1]["data"] | {"tag_retake": True, "shot": coded[2]["data"]["shot"]}
    uid = add(tmp_path, documents)
    with open_runs(tmp_path) as runs:
        frames, _ = plans.read_frames(runs[uid])
        frame(tmp_path, uid, 2).unlink()
        rest = Acquisition.stored_in(runs[uid], skip_damaged=True).frames
    assert len(frames) == len(coded) - 1
    np.testing.assert_equal([f.values for f in rest], [f.values for f in frames])


def test_a_lost_line_names_its_frame_and_can_be_skipped(pair):
    folder, uid = pair
    journal = folder / "arrays" / uid / "documents.jsonl"
    flip(journal, journal.read_bytes().index(b'"stream":"primary","index":1'))
    with open_runs(folder) as runs:
        with pytest.raises(DamageError, match="frame 2 in stream 'primary' is missing"):
            plans.replay(runs[uid])
        assert plans.replay(runs[uid], skip_damaged=True).provenance["frames"] == 5


def test_a_copy_made_during_a_run_does_not_pass_for_whole(pair, tmp_path):
    (folder, _), documents = pair, acquisition(3)
    with open_runs(folder, create=True) as runs, closing(RunStore(runs)) as store:
        for place, document in enumerate(documents):
            store(*document)
            if place == len(documents) - 5:
                copy = shutil.copytree(folder, tmp_path / "copy")
    uid = documents[0][1]["uid"]
    with open_runs(copy) as runs:
        assert "unfinished" in plans.replay(runs[uid]).warnings[0]
    # The copier may have come to the index, or to the documents, only after the run.
    for late in ("catalog.db", f"arrays/{uid}/seal.json", f"arrays/{uid}/documents.jsonl"):
        shutil.copyfile(folder / late, copy / late)
        with open_runs(copy) as runs, pytest.raises(DamageError, match="is missing"):
            plans.replay(runs[uid])


def test_a_run_whose_folder_is_gone_is_still_the_last(pair, krism_command):
    folder, uid = pair
    shutil.rmtree(folder / "arrays" / uid)
    assert f"run {uid[:8]} is damaged" in krism_command("replay", "last", "--catalog", folder)[2]
    assert uid[:8] in krism_command("runs", "--catalog", folder, "--status", "damaged")[1]
    assert krism_command("delete", "last", "--yes", "--catalog", folder)[0] == 0
    assert krism_command("verify", "--catalog", folder)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("how", ["deleted", "cut short", "flipped", "swapped"])
def test_format_1_is_checked_by_its_means_and_pattern_checksums(tmp_path, how, krism_command):
    home, chance = format_1_catalog(tmp_path), random.Random(how)
    chunks = [path for path in files_of(home) if path.name != "zarr.json"]
    with open_runs(tmp_path) as runs:
        cube = cube_of(runs[-1])
        for path in chance.sample(chunks, 6):
            before = path.read_bytes()
            alike = [other for other in chunks if other.read_bytes() != before]
            spoil(
                path,
                how,
                [other for other in alike if other.parts[-5] == path.parts[-5]] or alike,
                chance,
            )
            try:
                assert cube_of(runs[-1]) == cube
            except DamageError as error:
                assert f"stream {path.relative_to(home).parts[0]!r}" in str(error)
                assert krism_command("verify", "--catalog", tmp_path)[0] == 1
            path.write_bytes(before)


@pytest.mark.slow
def test_any_damage_to_a_pack(tmp_path):
    chance, path, refusals = random.Random(0), tmp_path / "run.krism", 0
    with open_runs(HERE / "format-2.krism") as runs:
        cube = cube_of(runs[-1])
    for how in ["cut short", "zeroed", "flipped", "flipped"] * 5:
        shutil.copyfile(HERE / "format-2.krism", path)
        spoil(path, how, [], chance)
        try:
            with open_runs(path) as runs:
                assert cube_of(runs[-1]) == cube
        except KrismError as error:
            assert "is not a whole packed run" in str(error)
            refusals += 1
    assert refusals >= 15


@pytest.mark.slow
@pytest.mark.parametrize("how", ["deleted", "cut short"])
def test_databroker_opens_every_run_beside_a_damaged_index(pair, _pair, how):
    folder, _ = pair
    spoil(folder / "catalog.db", how, [], random.Random(0))
    before = files_of(folder / "arrays")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        catalog = open_catalog(folder)
    with catalog:
        assert "krism verify --repair" in str(said[-1].message)
        assert {run.start["uid"]: cube_of(run) for run in catalog.values()} == _pair[1]
        shots = [
            e.values()["camera_image"]
            for e in stored(catalog[-1]).contents().events
            if e.stream == "primary"
        ]
        np.testing.assert_equal(catalog[-1].primary["camera_image"].read(), shots)
    assert files_of(folder / "arrays") == before and (folder / "catalog.db").exists() != (
        how == "deleted"
    )
