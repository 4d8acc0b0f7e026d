"""The user's choices of light, and series in time, in a real session."""

import json
import warnings

import numpy as np
import pytest
import xarray
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import SynAxis

import plans
from krism.errors import InputError, KrismError, KrismWarning
from plans.records import record
from plans.records.results import HeadStart, read_series
from profiles.progress import FrameProgress
from tests.plans.interrupting import at_frame, pause, press_ctrl_c
from tests.servers import until

pytestmark = pytest.mark.slow

QUICK = {"nominal": True, "steps": 1}


def lit_shots(run):
    return [capture for capture in record.captures_of(run) if capture.shot.shutter_open]


def pausing_at(session, number):
    return at_frame(session.RE, number, lambda: pause(session.RE, defer=True))


def test_a_fixed_exposure_holds_for_every_frame_and_after_resuming(session):
    with pausing_at(session, 3), pytest.raises(RunEngineInterrupted):
        session.acquire(nominal=True, steps=3, exposure_s=0.0004)
    assert session.instrument.shutter.position == 0
    session.RE.abort()
    session.RE(plans.resume(session.instrument, "last"))
    exposures_s = [capture.exposure_s for capture in lit_shots(session.runs[-1])]
    assert exposures_s == pytest.approx([0.0004] * len(exposures_s), rel=0.02)
    assert session.replay(-1).provenance["frames"] == 10


def test_a_pause_closes_the_shutter_that_a_stock_plan_needs_and_opens_it_again(session):
    instrument = session.instrument
    session.RE(bps.mv(instrument.shutter, "open", instrument.lcos, 255, instrument.mode, "image"))
    with pausing_at(session, 1), pytest.raises(RunEngineInterrupted):
        session.RE(bp.count([instrument.camera], 4, delay=0.1))
    assert instrument.shutter.position == 0
    session.RE.resume()
    instrument.park().wait()
    light = session.catalog[-1]["primary"].read()["camera_mean_counts"].values - 64
    assert light.min() > 1
    assert light == pytest.approx([light[0]] * 4, rel=0.05)


def test_an_exposure_that_the_user_set_is_named_once_and_put_back(session, monkeypatch):
    exposure = session.instrument.camera.exposure_s
    monkeypatch.setattr(exposure, "chosen", None)
    session.RE(bps.mv(exposure, 0.0123))
    with pytest.warns(KrismWarning, match="pass exposure_s=0.0123"):
        session.run(plans.lanczos(session.instrument, **QUICK))
    assert exposure.get() == pytest.approx(0.0123, rel=0.01)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*exposure_s")
        session.run(plans.lanczos(session.instrument, **QUICK))


def test_a_filter_that_the_user_chose_stays_in_the_beam(session):
    wheel = session.instrument.filter_wheel
    session.RE(bps.mv(wheel, "670"))
    try:
        with pytest.warns(KrismWarning, match="filter 670 was in the beam"):
            cube = session.acquire(**QUICK)
        assert {capture.shot.filter for capture in lit_shots(session.runs[-1])} == {"670"}
        assert cube.wavelengths_nm[cube.mean_spectrum().argmax()] == pytest.approx(670, abs=8)
        assert "filter 670" in " ".join(session.replay().warnings)
        assert "filter" not in " ".join(session.acquire(**QUICK, filter="open").warnings)
        assert {capture.shot.filter for capture in lit_shots(session.runs[-1])} == {"open"}
        assert wheel.slots[wheel.position - 1] == "670"
    finally:
        wheel.set("open").wait()


def test_the_shutter_is_open_for_no_longer_than_the_limit_and_the_cube_says_so(session):
    shutter, changes, limit_s = session.instrument.shutter, [], 0.8

    def note(value, timestamp, **_):
        changes.append((timestamp, value))

    # The IOC's own record of each move.
    token = shutter.readback.subscribe(note)
    try:
        until(lambda: changes)
        # No machine is quick enough for so many frames.
        limits = {"max_open_s": limit_s, "max_frames": 400}
        acquired = session.run(plans.acquire(session.instrument, nominal=True, **limits))
        until(lambda: not changes[-1][1])
    finally:
        shutter.readback.unsubscribe(token)
    times_s, is_open = np.transpose(changes)
    open_s, lit = np.diff(times_s) @ is_open[:-1], lit_shots(session.runs[-1])
    exposure_s = sum(shot.exposure_s for shot in lit)
    assert exposure_s < open_s <= acquired.open_seconds
    # A last flash that a busy machine holds up cannot be foreseen.
    *earlier_s, last_s = (shot.open_s - shot.exposure_s for shot in lit)
    assert acquired.open_seconds - max(last_s - np.median(earlier_s), 0) <= limit_s
    assert np.count_nonzero(np.diff(is_open) == 1) == len(lit)
    with pytest.warns(KrismWarning, match="0.8 s of open shutter"):
        cube = session.replay()
    assert set(acquired.acquisition.warnings) <= set(cube.warnings)
    assert cube.provenance["method"] == "block"
    assert cube.provenance["exposure_seconds"] == pytest.approx(exposure_s)


def test_a_scan_that_time_cuts_short_says_so(session):
    # Its settling and readouts alone would take longer.
    plan = plans.acquire(session.instrument, nominal=True, method="scan", time_budget_s=0.3)
    (warning,) = session.run(plan).acquisition.warnings
    assert "0.3 s for the run" in warning
    assert plans.read_frames(session.runs[-1])[0][-1].warnings == (warning,)


def test_a_cube_inside_a_scan_knows_where_its_motors_stood(session):
    def step(detectors, step, pos_cache):
        yield from bps.move_per_step(step, pos_cache)
        yield from plans.acquire([session.instrument], method="scan", steps=1, nominal=True)

    x, y = SynAxis(name="x"), SynAxis(name="y")
    outer, *inner = session.RE(bp.grid_scan([], y, 5, 5, 1, x, 0, 1, 2, per_step=step))
    scans = [record.header_of(session.runs[uid])["scan"] for uid in inner]
    assert [scan["positions"] for scan in scans] == [{"y": 5, "x": 0}, {"y": 5, "x": 1}]
    assert [(scan["uid"], scan["index"]) for scan in scans] == [(outer, 0), (outer, 1)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"exposure_s": 0}, "exposure_s must be"),
        ({"exposure_s": 50}, "the profile's camera takes"),
        ({"max_open_s": float("nan")}, "max_open_s must be"),
        ({"total_exposure_s": 1e-5}, "a frame takes"),
        ({"region": (0, 200, 0, 8)}, "within the field's 112 rows"),
        ({"filter": "blue"}, "no filter 'blue'"),
        ({"reflectance": True}, "needs a white reference"),
        ({"spatial": "sharpen"}, "unknown spatial"),
    ],
)
def test_a_wrong_choice_opens_no_run(session, arguments, cause):
    runs = len(session.runs)
    with pytest.raises(InputError, match=cause):
        session.acquire(nominal=True, **arguments)
    assert len(session.runs) == runs


def test_a_limit_too_short_for_one_frame_lets_no_light_in(session):
    before = session.instrument.read_states()["shutter"].changed_at
    with pytest.raises(KrismError, match=r"limit|max_open"):
        session.acquire(nominal=True, max_open_s=1e-5)
    assert session.instrument.read_states()["shutter"].changed_at == before


@pytest.mark.filterwarnings("ignore::krism.KrismWarning")
@pytest.mark.parametrize("shift_px", [0, 3])
def test_a_cube_begun_before_the_closing_check_is_the_replays(session, inject, shift_px):
    early = HeadStart()

    def begin(acquisition):
        early(acquisition)
        inject(session.instrument, f"scene_shift={shift_px}")

    try:
        acquired = session.run(plans.lanczos(session.instrument, **QUICK, on_frames=begin))
    finally:
        inject(session.instrument, "scene_shift=0")
    cube, replayed = early.cube_of(acquired.acquisition), session.replay()
    assert np.array_equal(cube, replayed)
    assert cube.warnings == replayed.warnings
    assert ("moved" in " ".join(cube.warnings)) == bool(shift_px)


def test_a_series_needs_fewer_frames_after_its_first_run_and_each_replays_alone(session):
    cubes = []

    def each(_, cube):
        assert session.instrument.holder.get(), "it is held between the runs too"
        cubes.append(cube)

    uids = session.run(plans.acquire_series(session.instrument, 3, nominal=True, each=each))
    first, *following = [cube.provenance["frames"] for cube in cubes]
    assert first >= 22 and max(following) <= 17
    assert not session.instrument.holder.get()
    assert np.array_equal(session.replay(uids[2]), cubes[2])
    series = read_series(session.runs[uids[1]])
    assert (series.dims[0], series["uid"].values.tolist()) == ("time", uids)


def test_a_series_that_is_interrupted_keeps_its_cubes_and_is_resumed(
    krism_command, tmp_path, monkeypatch
):
    starts = []

    def press_in_the_second_run(self, name, document):
        starts.extend([document] * (name == "start"))
        if len(starts) == 2 and name == "event" and "tag_group" in document["data"]:
            starts.append(None)
            press_ctrl_c(monkeypatch)

    monkeypatch.setattr(FrameProgress, "__call__", press_in_the_second_run)
    out = ("--catalog", tmp_path / "runs", "--out", tmp_path / "series.nc")
    series = ("--method", "scan", "--steps", 4, "--repeat", 3, "--every", 2, "--sample", "leaf")
    status, _, errors = krism_command(
        "acquire", "--profile", "sim-small", "--nominal", *series, *out
    )
    assert status == 130
    assert "1 of 3 cubes are finished" in errors and "krism resume last" in errors
    with xarray.open_dataarray(out[-1]) as written:
        assert written.shape == (1, 112, 120, 64)

    status, text, errors = krism_command("resume", "last", *out, "--overwrite", "--json")
    assert (status, len(json.loads(text)["runs"])) == (0, 2), errors
    assert json.loads(text)["exposure_seconds"] > 0
    with xarray.open_dataarray(out[-1]) as written:
        assert list(written["sample"].values) == ["leaf"] * 3
        assert np.diff(written["time"])[1] > np.timedelta64(1500, "ms")
    assert "already whole" in krism_command("resume", "last", *out[:2])[2]
