"""A pause at any message leaves each shot stored once, settled, and as the plan saw it."""

import contextlib
from collections import Counter

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from krism.instrument.shots import Shot
from plans.stubs import Recorder, attach, instrument_run
from tests.plans.interrupting import pause

LEVELS = (255, 128, 64)


def acquisition_step(shape):
    """A dark, then three coded frames across a switch of the light path."""
    yield Shot("image", np.zeros(shape, np.uint8), 0.002, "dark", shutter_open=False)
    first, second, third = (np.full(shape, level, np.uint8) for level in LEVELS)
    yield Shot("image", first, 0.002, then="spectrum")
    yield Shot("spectrum", second, 0.002, then="spectrum", then_levels=third)
    yield Shot("spectrum", third, 0.002)


def calibration_step(shape):
    """Both cameras, and the wheel and the holder."""
    white = np.full(shape, 255, np.uint8)
    yield Shot("image", white, 0.0005, target="white")
    yield Shot("spectrum", white, 0.02, "aux", "aux_camera", filter="670", target="white")


def run_with_pauses(engine, instrument, step, places, inside):
    """Gives the captures, the number of messages in each stretch of the run, and that of pauses.

    A stretch is the opening, a shot, or the ending. `places` holds (stretch, message in it).
    """
    captures, sent, stretches = [], Counter(), [0]

    def procedure():
        for shot in step(instrument.lcos.shape):
            stretches.append(len(stretches))
            captures.append((yield shot))
        stretches.append(len(stretches))

    def body():
        yield from attach("notes", b"kept once")
        yield from Recorder(instrument).run(procedure())

    def hook(_):
        if (stretches[-1], sent[stretches[-1]]) in places:
            # Two turns of the loop later, a message that waits has begun its work.
            engine.loop.call_soon(pause, engine) if inside else pause(engine)
        sent[stretches[-1]] += 1

    engine.documents.clear()
    engine.msg_hook, pauses = hook, 0
    with contextlib.suppress(RunEngineInterrupted):
        engine(instrument_run(instrument, body(), drive=instrument.drive, metadata={}))
    while engine.state == "paused":
        # As a user might, who then forgets to put things back.
        instrument.input_rotator.set(4.0).wait()
        instrument.lcos.set(7).wait()
        pauses += 1
        with contextlib.suppress(RunEngineInterrupted):
            engine.resume()
    return captures, sent, pauses


def light(capture):
    return capture.counts.mean() - 64


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("step", [acquisition_step, calibration_step])
def test_a_pause_at_every_message_changes_nothing(engine, instrument, step, inside):
    expected, lengths, _ = run_with_pauses(engine, instrument, step, (), inside)
    # A pause asked for inside the last messages comes after the plan has ended.
    lengths[max(lengths)] -= 2 * inside
    # One run tries the same message of every stretch.
    for position in range(max(lengths.values())):
        places = [(stretch, position) for stretch, length in lengths.items() if position < length]
        captures, _, pauses = run_with_pauses(engine, instrument, step, places, inside)
        assert pauses == len(places), position
        events = [document["data"] for name, document in engine.documents if name == "event"]
        assert [data.get("shot") for data in events] == [None, *range(len(expected))], position
        assert engine.documents[-1][1]["exit_status"] == "success"
        for capture, unpaused, data in zip(captures, expected, events[1:], strict=True):
            shot = capture.shot
            assert np.array_equal(capture.counts, data[f"{shot.camera}_image"]), position
            assert np.array_equal(shot.levels, unpaused.shot.levels), position
            assert light(capture) == pytest.approx(light(unpaused), rel=0.01, abs=0.3), position
            if shot.shutter_open:
                assert data["mode"] == shot.path
                assert capture.panel_age_s >= instrument.drive.panel_settle_s
                assert capture.rotator_age_s >= instrument.drive.rotator_settle_s
