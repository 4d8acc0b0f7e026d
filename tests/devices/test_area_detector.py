"""Our camera's PVs under ophyd's stock classes."""

import time

import numpy as np
import pytest
from bluesky import plans as bp
from ophyd import ADComponent, AreaDetector, ImagePlugin, SingleTrigger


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


def test_stock_classes_set_the_period_and_it_paces_the_frames(stock):
    cam = stock.cam
    settings = {cam.acquire_period: (0.15, 0.0), cam.num_images: (3, 1), cam.image_mode: (1, 0)}
    for signal, (value, _) in settings.items():
        signal.set(value).wait(10)
    before, began_s = cam.array_counter.get(), time.time()
    stock.cam.acquire.put(1, wait=True)
    assert cam.array_counter.get() == before + 3
    assert stock.image.time_stamp.get() - began_s >= 0.29
    for signal, (_, value) in settings.items():
        signal.set(value).wait(10)
