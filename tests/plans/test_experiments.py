"""The user's choices of light, and series in time, in a real session."""

import json
import threading
import warnings

import numpy as np
import pytest
import xarray
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.utils import RunEngineInterrupted

import plans
from krism.errors import InputError, KrismError, KrismWarning
from plans.records import record
from plans.records.results import HeadStart, read_series

pytestmark = pytest.mark.slow

QUICK = {"nominal": True, "steps": 1}


def lit_shots(run):
    return [capture for capture in record.captures_of(run) if capture.shot.shutter_open]


def pause_at_frame(session, number):
    def pause(_, event):
        if event["seq_num"] == number and "camera_image" in event["data"]:
            session.RE.unsubscribe(token)
            threading.Thread(target=session.RE.request_pause, args=(True,)).start()

    token = session.RE.subscribe(pause, "event")


def test_a_fixed_exposure_holds_for_every_frame_and_after_resuming(session):
    pause_at_frame(session, 3)
    with pytest.raises(RunEngineInterrupted):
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
    pause_at_frame(session, 1)
    with pytest.raises(RunEngineInterrupted):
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


def test_the_shutter_is_open_for_no_longer_than_the_limit(session):
    shutter, changes = session.instrument.shutter, []
    full = session.run(plans.lanczos(session.instrument, nominal=True, max_open_s=60))
    limit_s = 0.7 * full.open_seconds

    def note(value, timestamp, **_):
        changes.append((timestamp, value))

    # The IOC's own record of each move, which the plan does not use.
    token = shutter.readback.subscribe(note)
    try:
        with warnings.catch_warnings(record=True):
            acquired = session.run(
                plans.lanczos(session.instrument, nominal=True, max_open_s=limit_s)
            )
    finally:
        shutter.readback.unsubscribe(token)
    times_s, is_open = np.transpose(changes)
    open_s = np.diff(times_s) @ is_open[:-1]
    assert sum(shot.exposure_s for shot in lit_shots(session.runs[-1])) < open_s <= limit_s
    assert np.count_nonzero(np.diff(is_open) == 1) == len(lit_shots(session.runs[-1]))
    assert 2 <= acquired.coded_frames < full.coded_frames
    assert session.replay().shape == (112, 120, 64)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"exposure_s": 0}, "exposure_s must be"),
        ({"exposure_s": 50}, "the profile's camera takes"),
        ({"max_open_s": float("nan")}, "max_open_s must be"),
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
    plan = plans.acquire_series(
        session.instrument, 3, nominal=True, each=lambda _, cube: cubes.append(cube)
    )
    uids = session.run(plan)
    assert [cube.provenance["frames"] for cube in cubes] == [22, 12, 12]
    assert np.array_equal(session.replay(uids[2]), cubes[2])
    series = read_series(session.runs[uids[1]])
    assert (series.dims[0], series["uid"].values.tolist()) == ("time", uids)


def test_the_command_repeats_on_time_and_writes_a_time_axis(krism_command, tmp_path):
    bench = ("--profile", "sim-small", "--nominal", "--catalog", tmp_path / "runs")
    out = tmp_path / "series.nc"
    status, text, errors = krism_command(
        "acquire", *bench, "--steps", 1, "--repeat", 2, "--every", 3, "--out", out, "--json"
    )
    assert (status, len(json.loads(text)["runs"])) == (0, 2), errors
    with xarray.open_dataarray(out) as series:
        assert series.shape == (2, 112, 120, 64)
        assert np.diff(series["time"])[0] > np.timedelta64(1500, "ms")
