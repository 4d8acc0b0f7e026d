"""Our ophyd camera, under areaDetector IOCs that are not ours."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from bluesky import plans as bp
from ophyd import EpicsSignalRO

from krism.errors import HardwareError
from krism.instrument.shots import Shot
from krism_devices import Instrument, network
from tests.devices.foreign_camera import IDS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def camera_port():
    port = network.free_port()
    command = [sys.executable, Path(__file__).with_name("foreign_camera.py"), str(port)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        yield port
        server.kill()


def frame(camera):
    camera.trigger().wait()
    return camera.image.get()


@pytest.mark.parametrize("ids", IDS)
def test_each_frame_is_its_own_triggers_whatever_the_ids(open_camera, engine, ids):
    engine(bp.count([open_camera(ids)], 4))
    frames = [doc["data"]["camera_image"] for name, doc in engine.documents if name == "event"]
    assert [counts[0, 0] for counts in frames] == [1, 2, 3, 4]
    assert np.array_equal(frames[0].ravel(), np.arange(128 * 256) % 4000 + 1)


def test_another_clients_frame_that_is_still_on_its_way_is_not_taken(open_camera):
    camera = open_camera("Restarts")
    last = frame(camera)[0, 0]
    camera.put_and_wait(camera.acquire, 1, 10)
    while camera.counter.get() == last:
        pass
    assert frame(camera)[0, 0] == last + 2


def test_high_counts_stay_positive_and_are_refused_beyond_the_profiles_bits(open_camera):
    assert frame(open_camera("Bright")).max() == 16 * 4000
    with pytest.raises(HardwareError, match="more than 12 bits"):
        frame(open_camera("Bright", bits=12))


def test_a_camera_that_was_left_in_any_state_is_made_linear(open_camera):
    camera = open_camera("GenICam", bits=12)
    camera.exposure_s.set(0.125).wait()
    assert frame(camera).max() == 4000
    assert camera.exposure_s.get() == 0.125
    wanted = {"PixelFormat": "Mono12", "ExposureAuto": "Off", "GainAuto": "Off"}
    for name, value in wanted.items():
        assert EpicsSignalRO(f"GenICam:cam1:{name}_RBV", string=True).get() == value
    assert EpicsSignalRO("GenICam:cam1:GC_Gamma_RBV").get() == 1


@pytest.mark.parametrize(
    ("locked", "cause"), [("gamma", "Gamma stays at 0.45"), ("pixel_format", "stays at Mono8")]
)
def test_a_camera_that_cannot_be_made_linear_is_refused(open_camera, locked, cause):
    with pytest.raises(HardwareError, match=cause):
        frame(open_camera(locked, bits=12))


def test_an_instrument_takes_its_shots_with_such_a_camera(open_camera, instrument):
    before = frame(open_camera("From2"))[0, 0]
    mixed = Instrument(
        instrument.prefix, design=instrument.design, label="x", camera_prefixes={"camera": "From2:"}
    )
    mixed.connect(60)
    white, grey = (np.full(instrument.design.panel.shape, level, np.uint8) for level in (255, 99))
    shots = [
        Shot("image", white, 0.01, then="spectrum", then_levels=grey),
        Shot("spectrum", grey, 0.02),
    ]
    try:
        for number, shot in enumerate(shots, 1):
            mixed.set(shot).wait()
            mixed.trigger().wait()
            read = {key: entry["value"] for key, entry in mixed.read().items()}
            assert read["camera_image"][0, 0] == before + number
            assert (read["mode"], read["camera_exposure_s"]) == (shot.path, shot.exposure_s)
            assert np.array_equal(read["lcos_pattern"], shot.levels)
    finally:
        mixed.park().wait()
        mixed.destroy()
