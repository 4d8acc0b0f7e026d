import inspect
import json

import numpy as np
import pytest
from bluesky import preprocessors as bpp

import krism
import krism.methods
import plans
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.methods.block import block
from krism.methods.signed import combine
from plans.records import record
from plans.stubs import Recorder
from sim_iocs.bench import OpticalBench


@pytest.fixture(scope="module")
def acquired(session):
    return session.run(plans.lanczos(session.instrument, nominal=True, sample="checker"))


@pytest.fixture(scope="module")
def truth(session):
    return OpticalBench(session.instrument.design).scene.cube()


def score(truth, cube):
    kept = (cube.wavelengths_nm >= 420) & (cube.wavelengths_nm <= 680)
    reference, estimate = truth[..., kept], cube.to_array()[..., kept]
    gain = np.vdot(reference, estimate) / np.vdot(estimate, estimate)
    return krism.psnr(reference, gain * estimate)


def test_the_scene_comes_back_from_at_most_24_frames(acquired, truth):
    assert acquired.coded_frames <= 24
    cube = acquired.acquisition.reconstruct()
    assert cube.shape == truth.shape
    assert score(truth, cube) > 28


def test_a_replay_gives_the_live_cube_or_another_on_request(session, acquired):
    live, stored = acquired.acquisition.reconstruct(), session.catalog[acquired.uid]
    assert np.array_equal(plans.replay(stored).to_array(), live.to_array())
    assert plans.replay(stored).provenance == live.provenance
    other = krism.reconstruct(*plans.read_frames(stored), rank=2, spatial="wiener")
    assert (other.rank, other.provenance["estimator"]) == (2, "ritz")


def test_a_run_holds_its_raw_frames_and_how_it_was_taken(session, acquired):
    run = session.catalog[acquired.uid]
    start, primary = run.metadata["start"], run["primary"].read()
    assert start["sample"] == "checker"
    assert start["krism"]["format"] == record.FORMAT_VERSION
    assert start["krism"]["method"] == "lanczos"
    assert start["krism"]["arguments"] == {"seed": 0}
    assert primary["camera_image"].shape == (acquired.coded_frames, 128, 256)
    assert primary["lcos_pattern"].dtype == np.uint8
    assert set(primary["mode"].values) == {"image", "spectrum"}
    assert (primary["rotator_age_s"] >= 0.02).all()
    assert (primary["panel_age_s"] >= 0.005).all()
    assert np.median(primary["camera_image"].max(axis=(1, 2))) > 4095 / 2
    assert not run["dark"].read()["shutter"].any()


def test_the_floor_counts_each_wait_once(small_design):
    def shot(path, checksum, shutter=1):
        state = {"shot_path": path, "lcos_checksum": checksum, "shutter": shutter}
        return state | {"stream": "primary", "camera_exposure_s": 0.001}

    recorder = Recorder(None)
    recorder.log = [
        shot("spectrum", 0, shutter=0),
        shot("spectrum", 1),
        shot("spectrum", 2),
        shot("image", 3),
    ]
    # Two switches of 20 ms, which hide the dark and two of the patterns; one pattern of 5 ms;
    # and three exposures of 1 ms, each with 2 ms of readout.
    floor_s = recorder.floor_seconds(Calibration.nominal(small_design), "image")
    assert floor_s == pytest.approx(0.02 + 0.02 + 0.005 + 3 * 0.003)


def test_the_two_products_are_adjoint(instrument, engine):
    optics = Calibration.nominal(instrument.design).optics()
    code = np.sin(np.linspace(0, 5, optics.samples))
    mask = np.outer(np.linspace(-0.3, 1, optics.shape[0]), np.ones(optics.shape[1]))
    measured = []

    @bpp.stage_decorator([instrument])
    @bpp.run_decorator()
    def both():
        measured.append((yield from plans.coded_image(instrument, code, nominal=True)))
        measured.append((yield from plans.coded_spectrum(instrument, mask, nominal=True)))

    engine(both())
    instrument.park().wait()
    (image, _), (spectrum, _) = measured
    # The code's two signs cancel to a fifteenth, and patterns diffract about 1% of the light.
    light = np.vdot(abs(code), abs(spectrum))
    assert np.vdot(mask, image) == pytest.approx(np.vdot(code, spectrum), abs=0.015 * light)


def test_a_product_outside_a_run_makes_one_that_reads_back(session):
    with pytest.raises(InputError, match=r"needs \(112, 120\) numbers .* the shape \(3,\)"):
        session.RE(plans.coded_spectrum(session.instrument, np.ones(3), nominal=True))
    mask = np.outer(np.linspace(-0.3, 1, 112), np.ones(120))
    values, _ = session.run(plans.coded_spectrum(session.instrument, mask, nominal=True))
    assert np.array_equal(combine(plans.read_frames(session.catalog[-1])[0]).values, values)


@pytest.mark.parametrize("method", ["scan", "hadamard", "rowcol", "multiplexed"])
def test_every_method_runs_through_the_same_plan_and_replay(session, method):
    live = session.acquire(method=method, max_frames=8, nominal=True)
    assert live.provenance["frames"] <= 8
    assert np.array_equal(session.replay().to_array(), live.to_array())


def test_a_method_plans_the_same_codes_however_it_is_named(session, monkeypatch):
    def least_level(method):
        plan = plans.acquire(session.instrument, method=method, nominal=True, max_frames=6)
        frames = session.run(plan).acquisition.frames
        return min(one.pattern[20:-20].min() for one in frames if one.product == "image")

    assert least_level("block") == pytest.approx(least_level(block), abs=1e-3)
    assert least_level(block) > 0.015
    # Only the profile's own key, and never the simulator's, tells the planner of a clear pupil.
    monkeypatch.setattr(session.instrument, "allow_for_diffraction", False)
    assert least_level(block) < 0.01
    assert plans.read_frames(session.runs[-1])[1].pupil is None


def test_the_default_method_is_the_estimators_and_steps_are_the_papers(session):
    assert session.acquire(nominal=True).provenance["method"] == krism.methods.DEFAULT_METHOD
    assert session.acquire(nominal=True, steps=1).provenance["method"] == "lanczos"


def test_a_time_budget_ends_the_run_at_a_whole_product(session):
    acquired = session.run(plans.lanczos(session.instrument, nominal=True, time_budget_s=1e-3))
    assert [frame.product for frame in acquired.acquisition.frames] == ["spectrum", "image"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "no calibration of 'sim-small'; run `krism calibrate`"),
        ({"nominal": True, "steps": 0}, "steps"),
        ({"nominal": True, "method": "magic"}, "unknown method"),
        ({"nominal": True, "ofset": 0.1}, "ofset"),
    ],
)
def test_a_wrong_request_opens_no_run(session, arguments, cause):
    runs = len(session.catalog)
    with pytest.raises(InputError, match=cause):
        session.acquire(**arguments)
    assert len(session.catalog) == runs


def test_every_exported_plan_is_documented_and_takes_metadata():
    stubs = {"coded_image", "coded_spectrum"}
    for name in plans.__all__:
        function = getattr(plans, name)
        assert function.__doc__, name
        if getattr(function, "_is_plan_", False) and name not in stubs:
            parameters = inspect.signature(function).parameters
            assert (next(iter(parameters)), parameters["md"].default) == ("instrument", None), name
    assert plans.lanczos._is_plan_


def test_the_json_of_a_replay_names_its_run(session, acquired, krism_command, tmp_path):
    out = tmp_path / "cube.npz"
    status, text, _ = krism_command(
        "replay",
        acquired.uid[:8],
        "--catalog",
        session.location,
        "--rank",
        3,
        "--out",
        out,
        "--json",
    )
    assert (status, json.loads(text)["uid"], json.loads(text)["rank"]) == (0, acquired.uid, 3)
    with np.load(out) as stored:
        assert stored["cube"].shape == (112, 120, len(stored["wavelengths_nm"]))
