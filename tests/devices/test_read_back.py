"""Power cuts and loose cables, on the real serial drivers: no frame is wrong in silence."""

import signal
import time

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from krism.errors import HardwareError, KrismWarning
from krism.instrument.shots import Shot
from krism_devices import control, part
from tests.servers import until


def light(instrument):
    white = np.full(instrument.design.panel.shape, 255, np.uint8)
    shot = Shot("image", white, 0.002, filter="670", target="white", then="image")
    instrument.set(shot, settle=False).wait()
    instrument.trigger().wait()
    return instrument.camera.mean_counts.get() - instrument.design.camera.black_level_counts


@pytest.mark.parametrize(
    "name", ["polarizer", "input_rotator", "shutter", "filter_wheel", "target_holder"]
)
def test_after_a_power_cut_each_frame_is_right_or_the_part_is_named(held, inject, name):
    sound = light(held)
    inject(held, f"{name}.power_cut=1")
    lights = [light(held) for _ in range(6)]
    held.confirmed.set(True).wait()
    wrong = sum(each != pytest.approx(sound, rel=0.05) for each in lights)
    assert lights[-1] == pytest.approx(sound, rel=0.05)
    assert len(held.doubts) <= 1
    assert all(f"the {name} was found at" in doubt for doubt in held.doubts)
    assert wrong <= (int(held.doubts.pop().split(", so ")[1].split()[0]) if held.doubts else 0)


def test_a_cable_that_is_put_back_leaves_no_doubt(held, inject):
    sound = light(held)
    inject(held, "polarizer.unplug=0.3")
    assert [light(held), light(held)] == pytest.approx([sound, sound], rel=0.05)
    held.confirmed.set(True).wait()
    assert held.doubts == []


def test_a_part_that_stays_unplugged_is_named_to_any_plan(instrument, inject, engine):
    @bpp.stage_decorator([instrument])
    def plan():
        yield from bps.trigger(instrument, wait=True)
        inject(instrument, "polarizer.unplug=1000")
        yield from bps.trigger(instrument, wait=True)

    with pytest.warns(KrismWarning, match="the polarizer could not be read back"):
        engine(plan())
    inject(instrument, "polarizer.unplug=0")

    def is_back():
        instrument.put_and_wait(instrument.refresh, 1, 10)
        return not instrument.polarizer.error.get()

    until(is_back, 30)


def test_parking_reconnects(instrument, inject):
    instrument.shutter.set("open").wait()
    inject(instrument, "shutter.unplug=0.3")
    instrument.park().wait()
    assert instrument.shutter.position == 0


def test_the_ioc_goes_on_closing_a_shutter_after_the_session_gave_up(
    instrument, inject, monkeypatch
):
    monkeypatch.setattr(control, "PARK_WINDOW_S", 0)
    instrument.shutter.set("open").wait()
    inject(instrument, "shutter.fail=1000")
    with pytest.raises(HardwareError, match="shutter: an injected fault"):
        instrument.park().wait()
    time.sleep(0.3)
    assert instrument.shutter.position == 1
    inject(instrument, "shutter.fail=0")
    until(lambda: instrument.shutter.position == 0 and not instrument.shutter.error.get(), 20)


def test_a_refusal_is_forgotten_when_the_run_ends(instrument):
    instrument.stage()
    rotator = instrument.input_rotator
    rotator.put_and_wait(rotator.setpoint, 99, 10)
    assert "outside 0 to 10" in rotator.error.get()
    instrument.unstage()
    assert rotator.error.get() == ""


def test_an_ioc_that_freezes_gives_one_line_that_names_the_part(_connection, monkeypatch):
    connection, instrument = _connection
    monkeypatch.setattr(part, "RECONNECT_DEADLINE_S", 0)
    monkeypatch.setattr(part, "READ_DEADLINE_S", 0)
    connection.simulator.process.send_signal(signal.SIGSTOP)
    try:
        status = instrument.shutter.act(instrument.shutter.readback.get, 0.1)
        with pytest.raises(HardwareError, match=r"^shutter: not done after 0.1 s; .*krism ioc"):
            status.wait()
    finally:
        connection.simulator.process.send_signal(signal.SIGCONT)
    assert "DeviceStatus" not in str(status)
