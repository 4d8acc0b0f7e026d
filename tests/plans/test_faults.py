"""Faults injected into the real IOC, with every run going to a catalog on disk."""

import itertools
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from bluesky.utils import RunEngineInterrupted

import krism
from krism.errors import HardwareError, KrismError, KrismWarning
from krism_devices import part
from plans import lanczos, parked, read_frames, replay, resume
from plans.records import record
from profiles import open_session
from profiles.progress import FrameProgress
from tests.plans.interrupting import at_frame, pause, press_ctrl_c


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    ramp = np.linspace(0.2, 1, 8)
    blocks = np.kron(np.random.default_rng(0).random((14, 15, 2)), np.ones((8, 8, 1)))
    np.savez(folder / "scene.npz", cube=blocks @ np.stack([ramp, ramp[::-1] ** 2]))
    with open_session("sim-small", folder / "runs", scene=folder / "scene.npz", stretch=True) as s:
        s.sound = s.acquire(nominal=True, steps=2)
        s.repeatable_db = krism.psnr(s.sound, s.acquire(nominal=True, steps=2))
        yield s


@pytest.fixture
def acquire_with(bench, inject):
    """Acquires, and injects a fault once the third coded frame has been taken."""

    def acquire(fault):
        with at_frame(bench.RE, 3, lambda: inject(bench.instrument, fault)):
            return bench.acquire(nominal=True, steps=2)

    return acquire


def assert_parked(instrument):
    assert instrument.shutter.position == 0
    assert not instrument.lcos.pattern.get().any()
    assert instrument.holder.get() == ""


def assert_sound(bench, cube):
    assert krism.psnr(bench.sound, cube) > bench.repeatable_db - 4
    assert not [warning for warning in cube.warnings if warning not in bench.sound.warnings]


@pytest.mark.parametrize(
    "fault",
    [
        "camera.fail=1",
        "camera.lose_put=1",
        "camera.lose_completion=2",
        "panel.fail=1",
        "panel.lose_put=1",
        "panel.lose_completion=1",
        "panel.lose_monitor=20",
        "input_rotator.fail=2",
        "output_rotator.lose_put=1",
    ],
)
def test_a_passing_fault_costs_no_frame(bench, acquire_with, fault):
    cube = acquire_with(fault)
    assert_sound(bench, cube)
    assert cube.provenance["frames"] == bench.sound.provenance["frames"]
    assert_parked(bench.instrument)


def test_a_camera_that_hangs_once_is_opened_again(bench, acquire_with):
    assert_sound(bench, acquire_with("camera.hang=1"))


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("camera.fail", "camera: an injected fault"),
        ("camera.hang", "camera: no answer within"),
        ("output_rotator.fail", "output_rotator: an injected fault"),
        ("input_rotator.lose_put", "input_rotator: it did not move"),
    ],
)
def test_a_lasting_fault_names_its_part_and_the_next_run_works(
    bench, acquire_with, inject, fault, named
):
    with pytest.raises(HardwareError, match=named):
        acquire_with(f"{fault}=1000")
    inject(bench.instrument, f"{fault}=0")
    assert_parked(bench.instrument)
    failed = bench.runs[-1]
    assert named in failed.metadata["stop"]["reason"]
    with pytest.warns(KrismWarning, match="unfinished"):
        assert replay(failed).provenance["frames"] >= 3
    assert_sound(bench, bench.acquire(nominal=True, steps=2))


def test_an_ioc_that_dies_fails_the_run_and_the_session_starts_another(
    bench, acquire_with, monkeypatch
):
    monkeypatch.setattr(part, "RECONNECT_DEADLINE_S", 0.5)
    with (
        pytest.warns(KrismWarning, match="shutter may still be open"),
        pytest.raises(HardwareError, match=r"the IOC does not answer.*`krism resume \w{8}`"),
    ):
        acquire_with("camera.die=1")
    monkeypatch.undo()
    assert not record.is_finished(bench.runs[-1])
    assert_sound(bench, bench.acquire(nominal=True, steps=2))


def test_a_run_rides_out_an_ioc_that_restarts(bench):
    simulator, holders = bench.connection.simulator, []

    def restart(_, event):
        if event["seq_num"] == 3 and "tag_group" in event["data"]:
            simulator.process.kill()
            simulator.process.wait()
            simulator.revive()
        elif "tag_group" in event["data"]:
            holders.append(bench.instrument.holder.get())

    token = bench.RE.subscribe(restart, "event")
    try:
        assert_sound(bench, bench.acquire(nominal=True, steps=2))
    finally:
        bench.RE.unsubscribe(token)
    assert len(holders) > 3
    assert all(holders)


@pytest.mark.parametrize("ending", ["stop", "abort"])
def test_a_run_ended_from_a_pause_is_parked_and_unfinished(bench, ending):
    with at_frame(bench.RE, 3, lambda: pause(bench.RE)), pytest.raises(RunEngineInterrupted):
        bench.acquire(nominal=True)
    getattr(bench.RE, ending)()
    assert_parked(bench.instrument)
    assert not record.is_finished(bench.runs[-1])


@pytest.mark.parametrize(("fails", "is_decorated"), [(True, False), (False, False), (False, True)])
def test_a_users_plan_is_parked_if_it_fails_or_asks_to_be(bench, fails, is_decorated):
    instrument = bench.instrument

    @bpp.stage_decorator([instrument])
    @bpp.run_decorator()
    def mine():
        yield from bps.mv(instrument.shutter, "open", instrument.lcos, 255)
        if fails:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError) if fails else nullcontext():
        bench.RE(parked(instrument)(mine)() if is_decorated else mine())
    if fails or is_decorated:
        assert_parked(instrument)
    else:
        assert instrument.shutter.position == 1


def test_a_parts_doubt_outlasts_a_failure_and_clears_the_lamp_of_blame(bench, inject):
    # The fifth coded frame ends the run. The tenth is its copy, and the next is the last.
    def strike(_, event):
        count = next(coded) if "tag_group" in event["data"] else None
        if count == 2:
            # As the IOC words it when a readback comes too late for a retake.
            bench.instrument.doubts.append("the polarizer was at 0; check its power and cable")
        elif count == 5:
            raise KrismError("stopped by the test")
        elif count == 11:
            inject(bench.instrument, "lamp_level=0.8")

    coded, token = itertools.count(1), bench.RE.subscribe(strike, "event")
    try:
        with pytest.raises(KrismError, match="stopped by the test"):
            bench.acquire(nominal=True, steps=2)
        live = bench.run(resume(bench.instrument)).acquisition.warnings
    finally:
        bench.RE.unsubscribe(token)
        inject(bench.instrument, "lamp_level=1")
    assert "polarizer" in live[0] and "the light changed" in live[-1]
    assert "lamp" not in " ".join(live)
    assert set(read_frames(bench.runs[-1])[0][-1].warnings) == set(live)


def test_a_power_cut_spoils_no_cube_in_silence(bench, acquire_with):
    cube = acquire_with("polarizer.power_cut=1")
    if not any("polarizer" in one and "check its power and cable" in one for one in cube.warnings):
        assert_sound(bench, cube)


def test_ctrl_c_ends_a_command_cleanly(bench, krism_command, monkeypatch):
    def press(self, name, document):
        if name == "event" and document["seq_num"] == 3 and "tag_group" in document["data"]:
            press_ctrl_c(monkeypatch)

    monkeypatch.setattr(FrameProgress, "__call__", press)
    scene = ("--scene", bench.profile.simulation.scene, "--stretch")
    status, _, errors = krism_command(
        "acquire", "--profile", "sim-small", *scene, "--nominal", "--catalog", bench.location
    )
    assert (status, errors.splitlines()[-1]) == (130, "krism: interrupted")
    assert bench.runs[-1].metadata["stop"]["exit_status"] == "abort"


@pytest.mark.parametrize(
    ("fault", "repair", "cause"),
    [("lamp_level=0.8", "lamp_level=1", "light"), ("scene_shift=3", "scene_shift=0", "moved")],
)
def test_a_scene_that_changes_is_flagged_live_and_on_replay(
    bench, acquire_with, inject, fault, repair, cause
):
    with pytest.warns(KrismWarning, match=cause):
        live = acquire_with(fault)
    inject(bench.instrument, repair)
    assert cause in record.attachment_of(bench.runs[-1], "warnings").decode()
    with pytest.warns(KrismWarning, match=cause):
        assert bench.replay().warnings == live.warnings


@pytest.mark.parametrize(("level", "cause"), [(0, "sees no light"), (1e4, "shortest exposure")])
def test_darkness_and_glare_end_the_run_with_their_cause(bench, inject, level, cause):
    inject(bench.instrument, f"lamp_level={level}")
    with pytest.raises(KrismError, match=cause):
        bench.acquire(nominal=True)
    inject(bench.instrument, "lamp_level=1")
    assert cause in bench.runs[-1].metadata["stop"]["reason"]
    assert_parked(bench.instrument)


@pytest.mark.parametrize("md", [{"who": object()}, {"a.b": 1}, {"krism": 1}])
def test_metadata_that_cannot_be_stored_is_refused_before_anything_moves(bench, md):
    bench.instrument.shutter.set("open").wait()
    runs, before = len(bench.runs), bench.instrument.read_states()
    with pytest.raises(KrismError, match=next(iter(md))):
        bench.RE(lanczos(bench.instrument, nominal=True, md=md))
    after = bench.instrument.read_states()
    assert [state[:2] for state in after.values()] == [state[:2] for state in before.values()]
    assert len(bench.runs) == runs


def test_numpy_values_and_paths_are_stored(bench, tmp_path):
    bench.RE(bp.count([bench.instrument], md={"gains": np.arange(2), "folder": tmp_path}))
    start = bench.catalog[-1].metadata["start"]
    assert (start["gains"], start["folder"]) == ([0, 1], str(tmp_path))


def test_the_examples_of_the_page_on_faults_run(bench):
    page = (Path(__file__).parents[2] / "docs/explanations/faults.md").read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, {"RE": bench.RE, "instrument": bench.instrument})
        assert_parked(bench.instrument)
    bench.RE(bp.count([bench.instrument]))  # which uses up the injected fault
