import time

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from ophyd import EpicsSignalRO

from krism.errors import HardwareError, InputError
from krism_devices.messages import checksum


def events(engine):
    return [document["data"] for name, document in engine.documents if name == "event"]


@pytest.fixture
def lit(instrument, engine):
    engine(bps.mv(instrument.mode, "image", instrument.shutter, "open", instrument.lcos, 255))
    engine(bps.mv(instrument.camera.exposure_s, 0.002))
    yield instrument
    instrument.park().wait()


def light(data):
    return data["camera_image"].astype(float).sum() - 64 * data["camera_image"].size


def test_count_gives_a_new_frame_each_time(lit, engine):
    engine(bp.count([lit.camera], 3))
    frames = events(engine)
    assert np.diff([data["camera_frame_id"] for data in frames]).tolist() == [1, 1]
    assert frames[0]["camera_image"].shape == lit.design.camera.shape
    assert frames[0]["camera_image"].dtype == np.uint16
    assert not np.array_equal(frames[0]["camera_image"], frames[1]["camera_image"])


def test_light_is_proportional_to_exposure_and_to_the_panels_level(lit, engine):
    engine(bp.list_scan([lit], lit.camera.exposure_s, [0.001, 0.002]))
    engine(bp.list_scan([lit], lit.lcos, [51]))
    short, long, dim = map(light, events(engine))
    assert long / short == pytest.approx(2, rel=0.02)
    assert dim / long == pytest.approx(0.2, rel=0.03)


def test_a_scan_of_the_polarizer_follows_malus_law(lit, engine):
    engine(bp.scan([lit.camera], lit.polarizer, 45, 135, 4))
    frames = events(engine)
    assert [data["polarizer"] for data in frames] == pytest.approx([45, 75, 105, 135], abs=0.02)
    shares = [light(data) / light(frames[0]) for data in frames]
    assert shares == pytest.approx([1, 0.75, 0.25, 0], abs=0.02)


def test_mode_chooses_between_the_image_and_the_rainbow(lit, engine):
    engine(bp.list_scan([lit], lit.mode, ["image", "spectrum"]))
    image, rainbow = events(engine)
    assert (image["mode"], rainbow["mode"]) == ("image", "spectrum")
    beside_field = np.s_[40:80, 190:205]
    assert image["camera_image"][beside_field].mean() < 70
    assert rainbow["camera_image"][beside_field].mean() > 100
    lit.input_rotator.set(4.0).wait()
    assert lit.mode.get() == "other"


def test_a_move_is_done_only_after_settling(instrument):
    rotator = instrument.input_rotator
    began_s = time.monotonic()
    rotator.set(2.345, settle_s=0.3).wait()
    assert time.monotonic() - began_s >= 0.3
    assert rotator.position == 2.345
    rotator.set(2.345, settle_s=instrument.design.input_rotator.settle_s).wait()


def test_every_level_reaches_the_panel_and_can_be_read_by_another_client(instrument):
    from krism_devices import LCoS

    levels = np.random.default_rng(0).integers(0, 256, instrument.lcos.shape, dtype=np.uint8)
    levels[0, 0] = levels[-1, -1] = 0
    instrument.lcos.set(levels).wait()
    other = LCoS(instrument.lcos.prefix, name="other")
    other.wait_for_connection(timeout=10)
    assert other.readback.get() == checksum(levels)
    assert np.array_equal(other.pattern.get(), levels)


@pytest.mark.parametrize(
    ("part", "value", "cause"),
    [
        ("input_rotator", 10.5, "outside the limits"),
        ("input_rotator", float("nan"), "finite"),
        ("polarizer", "left", "finite"),
        ("shutter", "ajar", "open"),
        ("filter_wheel", "999", "no slot"),
        ("lcos", np.zeros((3, 3)), "needs a pattern of"),
        ("lcos", 0.5, "whole levels"),
        ("lcos", 256, "whole levels"),
        ("mode", "colour", "image"),
    ],
)
def test_a_wrong_value_is_refused_before_anything_moves(instrument, part, value, cause):
    before = instrument.read_states()
    with pytest.raises(InputError, match=cause):
        getattr(instrument, part).set(value)
    after = instrument.read_states()
    assert [state[:2] for state in after.values()] == [state[:2] for state in before.values()]


@pytest.mark.parametrize(
    ("part", "value", "cause"),
    [
        ("input_rotator", 10.5, "outside 0 to 10"),
        ("input_rotator", float("nan"), "outside"),
        ("polarizer", 1e9, "outside"),
        ("shutter", 2, "outside"),
        ("filter_wheel", 7, "outside 1 to 6"),
        ("lcos", np.ones(100, np.uint8), "not 100"),
        ("lcos", np.ones(270 * 480 + 8, np.uint8), "129608"),
    ],
)
def test_the_ioc_itself_refuses_a_wrong_put(instrument, part, value, cause):
    device = getattr(instrument, part)
    before = device.readback.get()
    device.put_and_wait(device.setpoint, value, 10)
    assert cause in device.error.get()
    assert device.readback.get() == before


def test_setpoints_state_their_limits_and_start_at_their_readbacks(instrument):
    assert instrument.input_rotator.setpoint.limits == (0, 10)
    assert instrument.filter_wheel.setpoint.limits == (1, 6)
    rotator = instrument.input_rotator
    for seconds in (11, float("nan")):
        rotator.put_and_wait(rotator.settle_time, seconds, 10)
        assert "outside 0 to 10" in rotator.error.get()
    size_x = EpicsSignalRO(f"{instrument.aux_camera.prefix}cam1:SizeX", connection_timeout=20)
    assert size_x.get() == instrument.design.aux_camera.columns


def test_a_part_that_moves_during_every_exposure_fails_the_trigger(lit):
    lit.camera.exposure_s.set(0.6).wait()
    trigger = lit.trigger()
    level = 0
    while not trigger.done:
        level += 1
        lit.lcos.set(level % 256).wait()
        time.sleep(0.02)
    with pytest.raises(HardwareError, match="lcos: it moved during the exposure"):
        trigger.wait()
