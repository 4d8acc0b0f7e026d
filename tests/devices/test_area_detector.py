"""Our camera's PVs under ophyd's stock classes, and our ophyd camera under a stranger's IOC."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from bluesky import plans as bp
from ophyd import ADComponent, AreaDetector, ImagePlugin, SingleTrigger

from krism_devices import Camera, network
from krism_devices.part import forget_server


class StockDetector(SingleTrigger, AreaDetector):
    image = ADComponent(ImagePlugin, "image1:")


@pytest.fixture
def stock(instrument):
    detector = StockDetector(instrument.camera.prefix, name="stock")
    detector.wait_for_connection(timeout=10)
    yield detector
    rows, columns = instrument.design.camera.shape
    cam = detector.cam
    for signal, value in ((cam.min_x, 0), (cam.size.size_x, columns), (cam.size.size_y, rows)):
        signal.set(value).wait(10)


def test_stock_classes_take_frames_also_after_the_region_changes(stock, instrument, engine):
    before = stock.cam.array_counter.get()
    engine(bp.count([stock], 2))
    assert stock.cam.array_counter.get() == before + 2
    assert stock.image.image.shape == instrument.design.camera.shape

    stock.cam.size.size_x.set(40).wait(10)
    stock.cam.size.size_y.set(24).wait(10)
    stock.cam.min_x.set(16).wait(10)
    engine(bp.count([stock]))
    assert stock.image.image.shape == (24, 40)
    assert stock.image.image.mean() == pytest.approx(64, abs=1)

    engine(bp.count([instrument.camera]))
    assert np.array_equal(instrument.camera.image.get(), stock.image.image)


def test_our_camera_stops_a_free_run_and_takes_its_own_frame(stock, instrument, engine):
    stock.cam.image_mode.set(2).wait(10)
    stock.cam.acquire.set(1).wait(10)
    engine(bp.count([instrument.camera]))
    assert stock.cam.acquire.get() == 0
    assert instrument.camera.frame_id.get() == stock.cam.array_counter.get()


def test_our_camera_waits_for_its_own_frame_from_another_ioc(engine):
    port = network.free_port()
    address = [f"{network.LOOPBACK}:{port}"]
    script = Path(__file__).with_name("foreign_camera.py")
    with subprocess.Popen([sys.executable, script, str(port)], stderr=subprocess.DEVNULL) as ioc:
        network.start_searching(address)
        try:
            camera = Camera("FOREIGN:", name="camera")
            camera.wait_for_connection(timeout=60)
            engine(bp.count([camera], 2))
        finally:
            forget_server(port)
            network.stop_searching(address)
            ioc.kill()
    frames = [doc["data"]["camera_image"] for name, doc in engine.documents if name == "event"]
    assert np.array_equal(frames, np.arange(15).reshape(3, 5) + np.c_[[20_000, 40_000]][..., None])
