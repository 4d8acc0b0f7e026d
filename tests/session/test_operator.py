"""A bench with no shutter and no polarizer motor, on which a stand-in does what is asked."""

import time

import numpy as np
import pytest
from bluesky import preprocessors as bpp

from krism.errors import InputError
from krism.instrument.shots import LightPath, Shot
from plans import align
from plans.records import record
from plans.stubs import Recorder, adjust_by_hand, instrument_run, take_unstored
from profiles.profile import load_profile
from profiles.session import Session
from profiles.shell import greeting

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def _bench(tmp_path_factory):
    profile = load_profile("sim-small", seed=4, without=["shutter", "polarizer", "target_holder"])

    def ask(prompt):
        session.prompts.append(prompt)
        # As a person would, it looks at the reading before it answers.
        while "Turn" in prompt and session.operator.reading is None:
            time.sleep(0.01)

    with Session(profile, tmp_path_factory.mktemp("by-hand"), ask=ask) as session:
        yield session


@pytest.fixture
def bench(_bench):
    _bench.prompts = []
    return _bench


def white(bench):
    return np.full(bench.profile.panel.shape, 255, np.uint8)


def test_darks_in_a_row_take_one_request_and_uncapping_shares_the_next(bench):
    instrument, captures = bench.instrument, []

    def procedure():
        for exposure_s in (0.001, 0.002):
            dark = Shot("image", white(bench), exposure_s, "dark", shutter_open=False)
            captures.append((yield dark))
        for target in ("white", "scene"):
            captures.append((yield Shot("image", white(bench), 0.0005, target=target)))

    body = Recorder(instrument).run(procedure())
    bench.RE(instrument_run(instrument, body, drive=instrument.drive, metadata={}))
    assert [prompt.count("cap the lens") for prompt in bench.prompts] == [1, 1, 0]
    assert "white standard" in bench.prompts[1]
    lights = [
        capture.counts.mean() - bench.profile.camera.black_level_counts for capture in captures
    ]
    assert min(lights[2:]) > 10 * max(np.abs(lights[:2]))


def test_the_live_reading_leads_the_polarizer_to_its_darkest(bench, inject):
    instrument, drive = bench.instrument, bench.instrument.drive
    crossed = LightPath(45.0, drive.image.input_volts, drive.spectrum.output_volts)
    shot, runs = Shot(crossed, white(bench), 0.002), len(bench.runs)

    def read(counts, exposure_s):
        return counts.mean() - bench.profile.camera.black_level_counts

    def staged(plan):
        results = []

        def keep():
            results.append((yield from plan))

        bench.RE(bpp.stage_wrapper(keep(), [instrument]))
        return results[0]

    def reading_at(angle_deg):
        inject(instrument, f"polarizer_deg={angle_deg}")
        return read(staged(take_unstored(instrument, shot)).counts, 0)

    by_angle = [reading_at(angle_deg) for angle_deg in range(35, 56)]
    left = staged(adjust_by_hand(instrument, "polarizer", shot, read, "Turn the polarizer."))
    assert left < min(by_angle) + 0.02 * np.ptp(by_angle)
    assert (len(bench.prompts), len(bench.runs), bench.operator.reading) == (1, runs, None)


def test_acquiring_and_aligning_ask_nothing(bench):
    bench.acquire(nominal=True, steps=1)
    assert all(capture.shot.shutter_open for capture in record.captures_of(bench.runs[-1]))
    assert len(bench.run(align(bench.instrument, frames=3))) == 3
    assert bench.prompts == []
    assert "shutter" not in greeting(bench)


def test_a_limit_on_open_shutter_is_refused(bench):
    with pytest.raises(InputError, match="needs a shutter"):
        bench.acquire(nominal=True, max_open_s=1)


def test_after_an_alignment_a_new_session_doubts_what_is_in_the_beam(bench):
    bench.RE(align(bench.instrument, frames=1))
    with Session(bench.profile, bench.location) as later:
        assert later.instrument.placed_by_hand["target_holder"] == "unknown"
