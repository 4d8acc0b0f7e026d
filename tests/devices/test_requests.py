"""A frame in one request: what it costs, and what the IOC does with a wrong one."""

import itertools

import numpy as np
import pytest
from caproto.threading import client

from krism.errors import HardwareError, InputError
from krism.instrument.shots import Shot
from krism_devices import Instrument, messages
from krism_devices.messages import Goal, Request, checksum


def patterns(instrument, count):
    shape = (count, *instrument.design.panel.shape)
    return np.random.default_rng(0).integers(0, 256, shape, dtype=np.uint8)


def take(instrument, shot, **options):
    instrument.set(shot, **options).wait()
    instrument.trigger().wait()
    return {key: entry["value"] for key, entry in instrument.read().items()}


def test_a_foreseen_frame_takes_one_put_and_each_pattern_is_sent_once(held, monkeypatch):
    puts, write = [], client.PV.write

    def counting(pv, data, **options):
        puts.append(len(data))
        return write(pv, data, **options)

    monkeypatch.setattr(client.PV, "write", counting)
    levels = patterns(held, 4)
    for now, then in itertools.pairwise(levels):
        read = take(held, Shot("image", now, 0.001, then="image", then_levels=then), settle=False)
        assert np.array_equal(read["lcos_pattern"], now)
        assert read["lcos_checksum"] == checksum(now)
        assert read["panel_age_s"] >= held.drive.panel_settle_s
        assert read["rotator_age_s"] >= held.drive.rotator_settle_s
    assert len(puts) == 4
    assert sum(size > levels[0].size for size in puts) == 4


def test_the_released_pvs_follow_a_request(held):
    (levels,) = patterns(held, 1)
    read = take(held, Shot("spectrum", levels, 0.003))
    camera = held.camera
    assert np.array_equal(camera.array_data.get(), read["camera_image"].ravel())
    assert camera.counter.get() == camera.unique_id.get() == read["camera_frame_id"]
    assert camera.acquire_time.get() == 0.003
    assert np.array_equal(held.lcos.setpoint.get(), levels.ravel())
    assert held.input_rotator.setpoint.get() == held.drive.spectrum.input_volts


def test_a_pattern_that_is_changed_in_place_is_sent_again(held):
    (levels,) = patterns(held, 1)
    first = take(held, Shot("image", levels, 0.001))
    levels[5, 5] ^= 1
    second = take(held, Shot("image", levels, 0.001))
    assert second["lcos_checksum"] == checksum(levels) != checksum(first["lcos_pattern"])


@pytest.mark.parametrize("fault", ["camera.fail=1", "camera.lose_put=1", "panel.fail=1"])
def test_a_retry_is_recorded_with_the_frame(held, inject, fault):
    first, second = patterns(held, 2)
    inject(held, fault)
    assert take(held, Shot("image", first, 0.001), settle=False)["retries"] == 1
    assert take(held, Shot("image", second, 0.001))["retries"] == 0


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"goals": {"input_rotator": Goal(10.5)}}, "input_rotator: .*outside 0 to 10"),
        ({"goals": {"filter_wheel": Goal(float("nan"))}}, "filter_wheel: .*outside"),
        ({"goals": {"laser": Goal(1)}}, "serves no laser"),
        ({"goals": {"panel": Goal(12)}}, "not sent this pattern"),
        ({"goals": {"panel": Goal(13)}, "pattern": 13, "payload": b"text"}, "not an LZ4 block"),
        ({"camera": "camera", "exposure_s": 1e9}, "camera: .*outside"),
    ],
)
def test_the_ioc_refuses_a_wrong_request_and_moves_nothing(instrument, fields, cause):
    before = instrument.read_states()
    with pytest.raises(HardwareError, match=cause):
        instrument.send(10, **fields)()
    after = instrument.read_states()
    assert [state[:2] for state in after.values()] == [state[:2] for state in before.values()]


def test_a_pattern_that_is_not_the_one_named_fails(held):
    (levels,) = patterns(held, 1)
    fields = {"pattern": 14, "payload": messages.compress(levels), "wait_for": ["panel"]}
    with pytest.raises(HardwareError, match="lcos: sent to 14"):
        held.send(10, goals={"panel": Goal(14)}, **fields)()


def test_noise_fits_in_a_request_and_other_bytes_are_no_request():
    noise = np.random.default_rng(0).integers(0, 256, 1080 * 1920, dtype=np.uint8)
    sent = Request(id="x", pattern=1, payload=messages.compress(noise)).encode()
    assert sent.size <= messages.request_bytes(noise.size)
    assert np.array_equal(messages.decompress(Request.decode(sent).payload, noise.size), noise)
    with pytest.raises(InputError, match="no request"):
        Request.decode(noise)


def test_with_no_shutter_or_polarizer_motor_a_dark_needs_the_cap(instrument):
    instrument.shutter.set("open").wait()
    untouched = instrument.read_states()
    bare = Instrument(
        instrument.prefix, design=instrument.design, label="x", without=("shutter", "polarizer")
    )
    bare.connect(60)
    (levels,) = patterns(bare, 1)
    dark = Shot("image", levels, 0.001, shutter_open=False)
    try:
        read = take(bare, Shot("spectrum", levels, 0.001))
        assert (read["mode"], read["shutter"], read["polarizer"]) == ("spectrum", 1, 45)
        with pytest.raises(InputError, match="no shutter: cap the lens"):
            bare.set(dark)
        bare.placed_by_hand["shutter"] = "closed"
        assert take(bare, dark)["shutter"] == 0
        bare.pause()
        bare.park().wait()
        after = instrument.read_states()
        assert all(after[part][:2] == untouched[part][:2] for part in ("shutter", "polarizer"))
    finally:
        bare.destroy()
        instrument.park().wait()
