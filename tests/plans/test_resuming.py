"""A run that is killed or stopped is listed, replayed and finished."""

import json
import subprocess
import sys

import numpy as np
import psutil
import pytest

import krism
import plans
from krism.errors import InputError, KrismError, KrismWarning
from plans.records import record
from profiles import open_catalog
from tests.plans.interrupting import at_frame, give_up
from tests.servers import until

# `krism acquire`, which kills itself as the seventh coded frame is handed to the catalog.
DOOMED_ACQUISITION = """
import os, signal, sys
import psutil
from profiles.cli import main
from profiles.progress import FrameProgress

def die(self, name, document):
    if name == "event" and document["seq_num"] == 7:
        print(*(child.pid for child in psutil.Process().children(recursive=True)), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

FrameProgress.__call__ = die
main(sys.argv[1:])
"""


def raw_frames(run, stream):
    shots = [shot for shot in record.stored_shots(run) if shot.stream == stream]
    return [record.capture_of(shot).counts for shot in shots]


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_killed_run_replays_and_is_finished_without_retaking(tmp_path, krism_command):
    catalog = ("--catalog", tmp_path / "runs")
    bench = ("--profile", "sim-small", "--scene", "texture", "--nominal", "--steps", "3")
    status, _, _ = krism_command("acquire", *bench, *catalog, "--out", tmp_path / "whole.npz")
    assert status == 0
    command = [sys.executable, "-c", DOOMED_ACQUISITION, "acquire", *bench, *catalog]
    killed = subprocess.run(command, capture_output=True, text=True, check=False)
    assert killed.returncode == -9, killed.stderr
    children = [int(pid) for pid in killed.stdout.split()]
    assert children
    until(lambda: not any(map(is_alive, children)), 20)

    listed = json.loads(krism_command("runs", *catalog, "--json")[1])["runs"]
    assert [run["status"] for run in listed] == ["finished", "unfinished"]
    _, text, errors = krism_command("replay", "last", *catalog, "--json")
    assert "unfinished" in errors
    assert json.loads(text)["frames"] >= 5

    assert krism_command("resume", "last", *catalog, "--out", tmp_path / "resumed.npz")[0] == 0
    whole, resumed = (np.load(tmp_path / f"{name}.npz")["cube"] for name in ("whole", "resumed"))
    assert krism.psnr(whole, resumed) > 35
    with open_catalog(tmp_path / "runs") as runs:
        earlier = raw_frames(runs[2], "primary")
        assert np.array_equal(raw_frames(runs[3], "carried_primary"), earlier)
        assert len(earlier) + len(raw_frames(runs[3], "primary")) == listed[0]["frames"]
        # The restarted simulator must not repeat its noise, even where it repeats a pattern.
        rechecks = raw_frames(runs[3], "recheck") + raw_frames(runs[3], "check")
        assert not any(np.array_equal(new, old) for new in rechecks for old in earlier)
        assert np.array_equal(plans.replay(runs[3]).to_array(), resumed)
        assert np.array_equal(plans.replay(runs[1]).to_array(), whole)


def test_resuming_is_refused_until_the_scene_is_as_it_was(session, inject):
    instrument = session.instrument

    with at_frame(session.RE, 4, give_up), pytest.raises(KrismError, match="stopped by the test"):
        session.acquire(nominal=True, steps=2, sample="leaf")

    inject(instrument, "scene_shift=3")
    try:
        with pytest.raises(KrismError, match="moved"):
            session.RE(plans.resume(instrument, session.catalog[-1]))
    finally:
        inject(instrument, "scene_shift=0")
    with pytest.warns(KrismWarning, match="unfinished"):
        session.replay(session.catalog[-2].metadata["start"]["uid"])

    # The newest run is now the refused attempt, which leads back to the one that it resumed.
    acquired = session.run(plans.resume(instrument, session.catalog[-1]))
    assert len(raw_frames(session.catalog[-1], "carried_primary")) == 4
    assert len(acquired.acquisition.frames) == 6
    assert session.replay().provenance["sample"] == "leaf"
    with pytest.raises(InputError, match="already whole"):
        session.RE(plans.resume(instrument, session.catalog[-1]))


def test_damage_is_named_and_may_be_taken_again(session, krism_command):
    with at_frame(session.RE, 5, give_up), pytest.raises(KrismError, match="stopped by the test"):
        session.acquire(nominal=True, steps=2)
    run = session.runs[-1]
    whole = raw_frames(run, "primary")
    (third,) = (session.runs.folder / "arrays" / run.uid).glob("primary/camera_image/c.2.*")
    third.write_bytes(third.read_bytes()[:-100])

    status, _, errors = krism_command("resume", "last", "--catalog", session.location)
    assert (status, session.runs[-1].uid) == (1, run.uid)
    assert all(words in errors for words in (run.uid[:8], "primary", "--skip-damaged"))
    acquired = session.run(plans.resume(session.instrument, -1, skip_damaged=True))
    assert np.array_equal(raw_frames(session.runs[-1], "carried_primary"), whole[:2])
    assert len(acquired.acquisition.frames) == 6
    assert "damage" not in " ".join(session.replay().warnings)


def with_purposes(optics):
    for group, purpose in enumerate(["cube", "held-out", "survey", "aimed", "cube"]):
        product = "image" if group < 2 else "spectrum"
        yield krism.Request(
            product, np.ones(optics.pattern_shape(product)), group=group, purpose=purpose
        )


def test_a_frames_purpose_is_stored_and_carried(session):
    with at_frame(session.RE, 3, give_up), pytest.raises(KrismError, match="stopped by the test"):
        session.acquire(nominal=True, method=with_purposes)
    live = session.run(plans.resume(session.instrument)).acquisition.frames
    for frames in (live, plans.read_frames(session.catalog[-1])[0]):
        assert [one.purpose for one in frames] == ["cube", "held-out", "survey", "aimed", "cube"]


def test_a_run_that_is_going_on_and_a_calibration_are_not_resumed(session, krism_command):
    said = []

    def try_and_give_up(_, event):
        session.writer.wait()
        said.append(krism_command("resume", "last", "--catalog", session.location)[2])
        raise KrismError("stopped by the test")

    token = session.RE.subscribe(try_and_give_up, "event")
    with pytest.raises(KrismError, match="stopped by the test"):
        session.RE(plans.calibrate(session.instrument))
    session.RE.unsubscribe(token)
    assert "still being written" in said[0]
    _, _, errors = krism_command("resume", "last", "--catalog", session.location)
    assert "`krism calibrate --from sensor`" in errors
