import json
import re
import time
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.preprocessors import plan_mutator
from ophyd import Signal
from ophyd.sim import SynAxis

import krism
import plans
import profiles
from benchmarks.questions import angle_deg, chart
from krism.errors import InputError, KrismError
from krism.files.spectra import read_spectra
from krism.questions import algorithms
from sim_iocs.builtin_scenes import colour_checker

NAMES = ["blue", "green", "red", "yellow"]


@pytest.fixture(scope="module")
def scene(small_design):
    return colour_checker(small_design.optics)


@pytest.fixture(scope="module")
def library(small_design):
    return {name: chart(small_design)[name] for name in NAMES}


def assert_found(labels, scene):
    for label, name in enumerate(NAMES):
        assert np.mean(labels[scene.features[name]] == label) > 0.9


def test_a_map_is_stored_and_replays_exactly_with_the_rotators_still(session, library, scene):
    found = session.classify(library, nominal=True, sample="chart")
    assert_found(found.labels, scene)
    again = session.replay()
    assert (again.names, again.provenance["sample"], again.warnings) == (NAMES, "chart", ())
    np.testing.assert_array_equal(again.labels, found.labels)
    np.testing.assert_array_equal(again.confidence, found.confidence)
    shots = plans.records.record.stored_shots(session.runs.find("last"))
    assert {shot.row["shot_path"] for shot in shots} == {"image"}
    with pytest.raises(InputError, match="no estimator"):
        session.replay(rank=2)


def test_repeated_maps_share_their_darks_and_exposures_and_read_back(session, library, scene):
    maps = []
    last = session.classify(library, nominal=True, repeat=3, each=maps.append)
    run = session.runs.find("last")
    streams = [shot.stream for shot in plans.records.record.stored_shots(run)]
    assert streams[-8:] == ["primary"] * 8
    assert_found(last.labels, scene)
    for live, stored in zip(maps, plans.read_maps(run), strict=True):
        np.testing.assert_array_equal(live.labels, stored.labels)
    assert len(maps) == 3
    assert np.mean(session.replay().labels == last.labels) > 0.995


def test_a_question_that_stopped_is_resumed(session, scene):
    def failure():
        raise KrismError("stopped")
        yield

    def at_the_fourth_frame(msg):
        is_due = msg.command == "create" and msg.kwargs["name"] == "primary" and next(frames) == 3
        return (failure() if is_due else None), None

    frames, region = count(), scene.features["red"]
    plan = plans.measure_spectrum(session.instrument, region, max_frames=5, nominal=True)
    with pytest.raises(KrismError, match="stopped"):
        session.run(plan_mutator(plan, at_the_fourth_frame))
    found = session.run(plans.resume(session.instrument)).acquisition.reconstruct()
    assert angle_deg(found.values, scene.cube()[region].mean(axis=0)) < 3


def test_a_bad_question_makes_no_run(session, library):
    before = len(session.runs)
    for options, cause in (
        ({"max_frame": 3}, "no 'max_frame'"),
        ({"repeat": 0}, "repeat"),
        ({"reflectance": True}, "calibrate --white"),
    ):
        with pytest.raises(InputError, match=cause):
            session.classify(library, nominal=True, **options)
    with pytest.raises(InputError, match="'red' and 'twin'"):
        session.classify(library | {"twin": library["red"] / 2}, nominal=True)
    assert len(session.runs) == before


def test_the_live_bench_is_one_run_that_reads_back(session, library, scene, monkeypatch):
    monkeypatch.setattr(algorithms, "IDLE_S", 0.05)
    before = len(session.runs)
    with session.bench(nominal=True, sample="own") as bench:
        optics = bench.optics
        with pytest.raises(InputError, match=r"shape \(92,\)"):
            bench.image(np.ones(3))
        found = krism.classify(bench, optics, library)
        while session.instrument.shutter.position:
            time.sleep(0.02)
        mask = scene.features["red"] - 0.5 * scene.features["blue"]
        spectrum = krism.linear_operator(bench, optics).T @ mask.ravel()
    assert_found(found.labels, scene)
    expected = [optics.render(scene.cube(), "spectrum", part) for part in (mask > 0, mask < 0)]
    assert angle_deg(spectrum, expected[0] - expected[1] / 2) < 5
    assert len(session.runs) == before + 1
    frames, _ = plans.read_frames(session.runs.find("last"))
    assert [frame.product for frame in frames] == ["image"] * 4 + ["spectrum"] * 2
    with pytest.raises(KrismError, match="has ended"):
        bench.image(np.ones(optics.samples))
    assert session.RE.state == "idle"


def examples(page, language):
    text = (Path(__file__).parents[2] / "docs" / "guides" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_commands_of_the_manual(krism_command, library, scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KRISM_PROFILE", "sim-small")
    monkeypatch.setenv("KRISM_CATALOG", "runs")
    series, measure = (line.split()[2:] for line in examples("questions.md", "console"))
    assert krism_command(*measure)[0] == 0
    assert angle_deg(read_spectra("green.csv")["green"].values, library["green"]) < 3

    status, printed, errors = krism_command(*series, "--json")
    assert (status, json.loads(printed)["frames"]) == (0, 8), errors
    assert Path("live.png").exists()
    assert krism_command("replay", "last", "--out", "map.npz")[0] == 0
    with xarray.open_dataset("maps.nc") as maps, np.load("map.npz") as last:
        assert (maps.sizes["time"], last["names"].tolist()) == (2, ["green"])
        np.testing.assert_array_equal(maps["labels"][1], last["labels"])
        assert np.mean((last["labels"] == 0) == scene.features["green"]) > 0.995

    Path("maps-002.npz").touch()
    for refused, cause in (
        ((*series, "--out", "maps.npz"), "maps-002.npz exists"),
        ((*series[:3], "green.csv"), "two spectra named 'green'"),
        (("measure", "--band", 550, 40, "--out", "a.csv"), "end its name in"),
        (("measure", "--region", 0, 5, 0, 500), "leaves the field"),
    ):
        status, _, errors = krism_command(*refused)
        assert (status, errors.count("\n"), cause in errors) == (1, 1, True), errors


def test_the_manual_of_questions_runs(session, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"session": session, "krism": krism, "plans": plans, "np": np}
    exec("\n".join(examples("questions.md", "python")), names)
    first = names["optics"].spectral_blur @ names["cube"].mean_spectrum()
    assert angle_deg(np.abs(names["spectra"][0]), first) < 15


def test_the_manual_of_experiments_runs(session, engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session.RE, "md", dict(session.RE.md))
    script, *at_the_prompt, borrowing = examples("experiments.md", "python")
    instrument, quick = session.instrument, {"nominal": True, "max_frames": 3}
    own = {"photodiode": Signal(name="photodiode", value=1.0), "stage": SynAxis(name="stage")}
    names = {
        **{"RE": session.RE, "catalog": session.catalog, "bp": bp, "bps": bps, **own},
        **{name: getattr(instrument, name) for name in ("mode", "lcos", "shutter", "camera")},
        **{name: partial(getattr(plans, name), **quick) for name in ("acquire", "acquire_series")},
        **{"instrument": instrument, "read_series": plans.read_series},
    }
    # The exposure is put back, since the session is shared.
    monkeypatch.setattr(instrument.camera.exposure_s, "chosen", None)
    with pytest.warns(krism.KrismWarning):
        exec("\n".join(at_the_prompt), names)
    assert (names["cubes"].sizes["stage"], names["series"].sizes["time"]) == (2, 2)
    exec(script + borrowing, names := {"RE": engine, "plans": plans, **own})
    assert names["cube"].provenance["sample"] == "leaf"
    assert engine.documents[-1][1]["exit_status"] == "success"


def test_a_session_takes_an_array_for_its_scene(tmp_path):
    cube = np.ones((40, 40, 1)) * np.linspace(1, 3, 31)
    with profiles.open_session("sim-small", tmp_path, scene=cube) as session:
        first = session.measure_image((650, 60), nominal=True)
        session.set_scene(cube[..., ::-1])
        second = session.measure_image((650, 60), nominal=True)
        with pytest.raises(InputError, match="rows, columns, bands"):
            session.set_scene(cube[0])
    middle = np.s_[45:65, 50:70]
    ratio = first.values[middle].mean() / second.values[middle].mean()
    assert ratio == pytest.approx(2, rel=0.06)
    assert abs(first.values[:20].mean()) < 0.02 * first.values[middle].mean()
