"""Ordinary Bluesky beside KRISM's plans, in a real session."""

import time

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.preprocessors import SupplementalData
from bluesky.simulators import summarize_plan
from event_model import DocumentNames, schema_validators
from ophyd import Signal, sim

import plans
from krism.errors import InputError
from plans.documents import documents_of
from profiles import open_session

pytestmark = pytest.mark.slow

QUICK = {"nominal": True, "steps": 1}


@pytest.fixture
def subscribe(session):
    tokens = []
    yield lambda callback: tokens.append(session.RE.subscribe(callback))
    for token in tokens:
        session.RE.unsubscribe(token)


@pytest.fixture
def baseline(session):
    supplement = SupplementalData()
    session.RE.preprocessors.append(supplement)
    yield supplement.baseline
    session.RE.preprocessors.remove(supplement)


def test_the_best_effort_callback_prints_a_table_and_draws_nothing(session, subscribe, capsys):
    import matplotlib.pyplot as plt

    figures = plt.get_fignums()
    subscribe(BestEffortCallback())
    session.run(plans.lanczos(session.instrument, **QUICK))
    assert plt.get_fignums() == figures
    printed = capsys.readouterr().out
    heading = next(line for line in printed.splitlines() if "seq_num" in line)
    assert {"mode", "camera_exposure_s", "camera_mean_counts"} <= {*heading.split()}
    assert "spectrum" in printed


@pytest.mark.parametrize(
    "make",
    [
        lambda instrument: plans.lanczos(instrument, nominal=True),
        lambda instrument: plans.acquire_series(instrument, 2, nominal=True),
        lambda instrument: plans.coded_spectrum(instrument, np.ones((112, 120)), nominal=True),
        plans.resume,
        plans.align,
        plans.calibrate,
    ],
)
def test_an_adaptive_plan_says_that_it_has_no_dry_run(session, make):
    with pytest.raises(InputError, match="no dry run"):
        summarize_plan(make(session.instrument))


def test_a_count_stores_the_parts_and_the_users_signals_under_their_names(session, baseline):
    instrument, growing = session.instrument, Signal(name="growing", value=1)
    upper, lower = Signal(name="I0", value=2.0), Signal(name="i0", value=3.0)
    baseline.append(drifting := Signal(name="drifting", value=1))

    def read_and_change(detectors):
        yield from bps.one_shot(detectors)
        yield from bps.mv(growing, 1.5, drifting, 2.5)

    instrument.lcos.set(9).wait()
    detectors = [instrument.camera, instrument.lcos, growing, upper, lower, sim.direct_img]
    session.RE(bp.count(detectors, 2, per_shot=read_and_change))
    run = session.catalog[-1]
    stored = run["primary"].read()
    assert stored["lcos_pattern"].shape == (2, 270, 480)
    assert (stored["lcos_pattern"] == 9).all()
    assert stored["img"].shape == (2, 10, 10)
    assert stored["growing"].values.tolist() == [1, 1.5]
    assert (stored["I0"].values[0], stored["i0"].values[0]) == (2, 3)
    assert run["baseline"].read()["drifting"].values.tolist() == [1, 2.5]


def test_ragged_arrays_are_not_padded(session):
    trace = Signal(name="trace", value=np.arange(1.0, 4))

    def read_and_shorten(detectors):
        yield from bps.one_shot(detectors)
        trace.put(np.arange(1.0, 3))

    session.RE(bp.count([trace], 2, per_shot=read_and_shorten))
    events = [document for name, document in documents_of(session.runs[-1]) if name == "event"]
    assert [list(event["data"]["trace"]) for event in events] == [[1, 2, 3], [1, 2]]


def test_the_documents_of_an_acquisition_fit_blueskys_schemas(session, subscribe):
    names = set()

    def check(name, document):
        schema_validators[DocumentNames[name]].validate(document)
        names.add(name)

    subscribe(check)
    session.run(plans.lanczos(session.instrument, **QUICK))
    assert names == {"start", "descriptor", "event", "stop"}


def test_the_v1_interface_reads_a_run(session):
    session.RE(bp.count([Signal(name="level", value=4.0)], 2))
    assert session.catalog.v1[-1].table()["level"].tolist() == [4, 4]


def test_the_engines_metadata_reaches_the_cube_unless_the_plan_has_its_own(session, monkeypatch):
    assert session.acquire(**QUICK).provenance["sample"] == ""
    monkeypatch.setitem(session.RE.md, "sample", "leaf")
    monkeypatch.setitem(session.RE.md, "batch", 7)
    cube = session.acquire(**QUICK)
    assert (cube.provenance["sample"], cube.provenance["metadata"]["batch"]) == ("leaf", 7)
    assert session.acquire(**QUICK, sample="petal").provenance["sample"] == "petal"


def test_more_detectors_are_read_with_each_frame(session):
    instrument, seen = session.instrument, []

    def light():
        seen.append((instrument.shutter.position, time.time()))
        return float(len(seen))

    photodiode = sim.SynSignal(light, name="photodiode")
    seen.clear()
    thermometer = Signal(name="thermometer", value=21.5)
    acquired = session.run(plans.lanczos(instrument, **QUICK, detectors=[photodiode, thermometer]))
    stored = session.catalog[acquired.uid]["primary"].read()
    assert stored["photodiode"].values.tolist() == list(range(1, acquired.coded_frames + 1))
    assert (stored["thermometer"] == 21.5).all()
    assert all(is_open for is_open, _ in seen)
    assert np.array_equal(session.replay(), acquired.acquisition.reconstruct())


def test_a_wrong_detector_is_refused_before_a_run_opens(session):
    runs = len(session.runs)
    for detectors, cause in [
        (sim.det, "must be a list"),
        (["det"], "cannot be read"),
        ([session.instrument.camera], "part of the instrument"),
    ]:
        with pytest.raises(InputError, match=cause):
            session.acquire(**QUICK, detectors=detectors)
    assert len(session.runs) == runs


def test_an_acquisition_is_the_step_of_a_stock_scan(session, baseline):
    stage, instrument = sim.SynAxis(name="stage"), session.instrument
    diode = sim.SynGauss("diode", stage, "stage", center=0, Imax=1)
    baseline.append(Signal(name="humidity", value=40.0))

    def acquire_at(detectors, step, pos_cache):
        yield from bps.one_nd_step(detectors, step, pos_cache)
        yield from plans.lanczos(instrument, **QUICK, detectors=[diode, stage])

    scan, *steps = session.RE(bp.scan([diode], stage, 0, 1, 2, per_step=acquire_at))
    assert session.catalog[scan]["primary"].read()["stage"].values.tolist() == [0, 1]
    for position, uid in zip((0, 1), steps, strict=True):
        assert (session.catalog[uid]["primary"].read()["stage"] == position).all()
        assert session.replay(uid).shape == (112, 120, 64)
    assert (instrument.holder.get(), instrument.shutter.position) == ("", 0)


def test_an_engine_that_exists_keeps_its_ways_and_gains_the_instrument(tmp_path):
    engine, starts = RunEngine({"scan_id": 40, "proposal": "p1"}, context_managers=[]), []
    engine.subscribe(lambda _, start: starts.append(start), "start")
    before = (engine.md_normalizer, list(engine.preprocessors))
    with open_session("sim-small", tmp_path, RE=engine) as session:
        engine(bp.count([sim.det], md={"unstorable": object}))
        engine(plans.lanczos(session.instrument, **QUICK, detectors=[sim.det]))
        assert [start["scan_id"] for start in starts] == [41, 42]
        assert "profile" not in starts[0]
        assert len(session.runs) == 1
        assert session.replay(42).provenance["metadata"]["proposal"] == "p1"
    assert (engine.md_normalizer, engine.preprocessors) == before
    engine(bp.count([sim.det]))
    assert len(starts) == 3
