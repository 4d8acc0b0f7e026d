"""Ordinary Bluesky: whatever a stock plan emits is stored under the user's own names."""

import enum
from contextlib import closing

import numpy as np
import pytest
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from ophyd import Signal, sim

from krism.errors import InputError
from plans.documents import documents_of
from profiles.catalog.packing import pack
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import CatalogWriter

pytestmark = pytest.mark.slow


class Readings(Signal):
    """Reads the next of its values after each trigger, and describes itself by the first."""

    def __init__(self, name, *values):
        super().__init__(name=name, value=values[0])
        self._values = iter(values)

    def trigger(self):
        self._readback = next(self._values)
        return sim.NullStatus()


@pytest.fixture
def run(engine, catalog):
    """Runs a plan, and gives the first run that it stored."""
    with closing(CatalogWriter(catalog)) as writer:
        token = engine.subscribe(writer)
        yield lambda plan: catalog[engine(plan).run_start_uids[0]]
        engine.unsubscribe(token)


def column(documents, key):
    return [document["data"][key] for name, document in documents if name == "event"]


def test_each_key_comes_back_as_it_was_read(run, tmp_path):
    readings = {
        "level": [1, 1.5],
        "I0": [1.0, 2.0],
        "i0": [3.0, 4.0],
        "Image A": [np.eye(2, dtype=">u2"), 2 * np.eye(2, dtype=">u2")],
        "image a": [np.ones((2, 2)), np.zeros((2, 2))],
        "aux": [[1, 2], [1.5, 2]],
        "select": ["a", "µ 光"],
        "names": [["a", "b"], ["cc", "d"]],
        "gaps": [np.nan, np.inf],
        "big": [2**60 + 1, np.int8(3)],
        "_hidden": [True, False],
        "phases": [np.array([1j]), np.array([2 + 0j])],
    }
    stored = run(bp.count([Readings(key, *values) for key, values in readings.items()], 2))
    table = stored.primary.read()
    pack(stored, tmp_path / "run.krism")
    with open_runs(tmp_path / "run.krism") as packed:
        for key, values in readings.items():
            np.testing.assert_equal(table[key].values, np.array(values), key)
            np.testing.assert_equal(column(documents_of(packed[-1]), key), values, key)


def test_a_whole_number_may_turn_into_a_fraction_in_a_baseline(run):
    stored = run(bpp.baseline_wrapper(bp.count([sim.det]), [Readings("room", 21, 21.5)]))
    assert stored.baseline["room"].read().tolist() == [21, 21.5]


def test_ragged_arrays_keep_their_lengths(run):
    peaks = [[1.0, 2.0], [], [3.0, 4.0, 5.0]]
    stored = run(bp.count([Readings("peaks", *map(np.array, peaks))], 3))
    assert [row.tolist() for row in stored.primary.read()["peaks"].values] == peaks
    assert stored.primary["peaks"].read().tolist() == peaks
    assert column(stored.documents(), "peaks") == peaks


def test_the_image_detectors_of_ophyd_sim(run, engine, tmp_path):
    image = np.arange(12.0).reshape(3, 4)
    in_files = sim.SynSignalWithRegistry(name="filed", func=lambda: image, save_path=str(tmp_path))
    table = run(bp.count([in_files, sim.direct_img, sim.direct_img_list], 2)).primary.read()
    np.testing.assert_equal(table["filed"].values, [image, image])
    for key in ("img", "direct_img_list"):
        np.testing.assert_equal(table[key].values, column(engine.documents, key))


def test_a_detector_may_reuse_its_buffer(run):
    buffer = np.zeros((200, 200))
    detector = sim.SynSignal(lambda: np.add(buffer, 1, out=buffer), name="frame")
    first, *later = run(bp.count([detector], 20)).primary["frame"][:, 0, 0]
    assert later == [first + step for step in range(1, 20)]


def test_a_flyer_and_a_run_within_a_run(run, catalog):
    flyer = sim.MockFlyer("flyer", sim.det, sim.motor, 1, 5, 4)
    assert len(run(bp.fly([flyer]))["flyer"].read()["det"]) == 4

    def nesting(detectors, step, pos_cache):
        yield from bpp.set_run_key_wrapper(bp.count([sim.det1], 2), "inner")
        yield from bpp.trigger_and_read(detectors)

    outer = run(bp.scan([sim.det], sim.motor, 0, 1, 3, per_step=nesting))
    assert outer.start["uid"] == catalog[-4].start["uid"]
    assert [len(catalog[place].primary.read()["time"]) for place in range(-4, 0)] == [3, 2, 2, 2]


def test_the_instrument_own_devices_can_be_counted(run, instrument):
    table = run(bp.count([instrument.camera, instrument.parts["panel"]])).primary.read()
    assert table["camera_image"].values.mean() == table["camera_mean_counts"].item()
    assert table["lcos_pattern"].shape[1:] == instrument.parts["panel"].shape


def test_what_cannot_be_stored_is_refused_by_its_key(run, catalog):
    state = enum.Enum("State", {"OPEN": "open"}).OPEN
    with pytest.raises(InputError, match="'thing' holds a value of type object") as refusal:
        run(bp.count([Readings("thing", 1, state, None, {"a": 1}, object())], 5))
    assert "space" not in str(refusal.value) and catalog[-1].stop["exit_status"] == "fail"
    assert column(documents_of(catalog[-1]), "thing") == [1, "open", None, {"a": 1}]
    with pytest.raises(InputError, match="'ts_a' cannot be stored beside 'a'"):
        run(bp.count([Readings("a", 1), Readings("ts_a", 1)]))
    assert run(bp.count([sim.det])).stop["exit_status"] == "success"


def test_the_first_interface_of_databroker_works_and_changes_no_other(run, catalog):
    run(bp.count([Readings("level", 1, 1.5)], 2))
    assert catalog.v1[-1].table()["level"].tolist() == [1, 1.5]
    assert catalog[-1].primary["level"].read().tolist() == [1, 1.5]
