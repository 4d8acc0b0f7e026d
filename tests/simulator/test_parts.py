"""The bench behind its drivers, on the real clock."""

import threading
import time

import numpy as np
import pytest

from krism_devices.drivers.protocols import Region
from krism_devices.drivers.registry import PROTOCOLS
from sim_iocs.bench import OpticalBench
from sim_iocs.parts import SimulatedParts


@pytest.fixture(scope="module")
def bench(quiet_design, blocks):
    return OpticalBench(quiet_design, scene=blocks)


@pytest.fixture(scope="module")
def drivers(bench):
    parts = SimulatedParts(bench)
    drivers = {name: open_driver() for name, open_driver in parts.openers.items()}
    yield drivers
    closing = [threading.Thread(target=driver.close) for driver in drivers.values()]
    for thread in closing:
        thread.start()
    for thread in closing:
        thread.join()
    parts.close()


@pytest.fixture
def camera(drivers):
    """The main camera, with the scene's rainbow on it."""
    drivers["polarizer"].move_to(45)
    drivers["input_rotator"].set_voltage(1.5)
    drivers["output_rotator"].set_voltage(1.5)
    drivers["filter_wheel"].move_to(1)
    drivers["target_holder"].move_to(1)
    drivers["shutter"].set_open(True)
    drivers["panel"].show(np.full(drivers["panel"].shape(), 255, dtype=np.uint8))
    drivers["camera"].set_region(Region(0, 0, 256, 128))
    drivers["camera"].set_exposure(0.001)
    time.sleep(0.03)
    return drivers["camera"]


def test_every_part_meets_its_protocol(drivers):
    assert drivers.keys() == PROTOCOLS.keys()
    assert all(isinstance(drivers[name], protocol) for name, protocol in PROTOCOLS.items())


@pytest.mark.slow
def test_serial_commands_reach_the_light(drivers, camera, lab, quiet_design, blocks):
    direct = lab(quiet_design, scene=blocks)
    assert camera.grab() == pytest.approx(direct.take("spectrum").counts.astype(int), abs=5)
    drivers["filter_wheel"].move_to(3)
    drivers["target_holder"].move_to(2)
    line = direct.take("spectrum", filter="514.5", target="white").counts
    assert camera.grab() == pytest.approx(line.astype(int), abs=5)


def test_a_region_is_cut_and_binned_from_the_frame(camera):
    camera.set_exposure(2e-4)
    light = camera.grab() - 64.0
    assert camera.set_region(Region(40, 10, 500, 20, binning=2)) == Region(40, 10, 88, 20, 2)
    expected = light[20:60, 80:].reshape(20, 2, 88, 2).sum(axis=(1, 3))
    assert camera.grab() - 64.0 == pytest.approx(expected, abs=6)


def test_exposures_stop_at_the_cameras_limits(camera):
    assert [camera.set_exposure(s) for s in (0, 0.0123456, 60)] == [1e-4, 0.012346, 2]


@pytest.mark.slow
def test_a_grab_takes_its_exposure_and_sees_a_command_that_comes_within_it(
    bench, drivers, camera, monkeypatch
):
    drivers["panel"].show(np.zeros(drivers["panel"].shape(), dtype=np.uint8))
    time.sleep(0.01)
    camera.set_exposure(0.1)
    per_s = (camera.grab() - 64.0).sum() / 0.1
    camera.set_exposure(0.4)
    render = bench.render

    def overtaken(name, start_s, exposure_s):
        monkeypatch.undo()
        counts = render(name, start_s, exposure_s)
        bench.set_shutter(False, start_s + 0.2)
        return counts

    monkeypatch.setattr(bench, "render", overtaken)
    began_s = time.monotonic()
    lit_s = (camera.grab() - 64.0).sum() / per_s
    assert time.monotonic() - began_s >= 0.402
    assert lit_s == pytest.approx(0.2, rel=0.1)
