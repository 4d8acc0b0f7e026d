"""The further flaws of glass: what calibration finds of each, and what they then cost a cube."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import acquire, calibrate, cube_scores, run_step
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.effects import Effects
from sim_iocs.truth import true_calibration

pytestmark = pytest.mark.slow
SEED = 2
SIZES = {
    "infrared": 0.015,
    "fringes": 0.04,
    "field_blur": 0.8,
    "colour_slide": 1.25,
    "lateral_colour": 0.003,
    "dust": 0.4,
    "ghost": 0.012,
}


def rig_with(design, basic=(), half_waves=1.0, **sizes):
    effects = Effects({**Effects.draw(SEED, basic).sizes, **sizes}, SEED, half_waves)
    return DirectRig(OpticalBench(design, SEED, "smooth:2", realistic=effects))


@pytest.fixture(scope="module")
def outcomes(design):
    return calibrate(rig_with(design, "basic", **SIZES))


def test_each_flaw_is_found_and_only_the_infrared_is_remarked_on(design, outcomes):
    found = outcomes["verification"].calibration
    truth = true_calibration(rig_with(design, "basic", **SIZES).bench)
    (notice,) = (text for one in outcomes.values() for text in (*one.warnings, *one.notices))
    assert "infrared" in notice and "short-pass filter" in notice
    # The infrared's own rainbow falls on the frame too.
    assert 1 < found.infrared / truth.infrared < 2
    assert np.std(found.fringes - truth.fringes) < 0.4 * np.std(truth.fringes)
    assert np.std(found.dust - truth.dust) < 0.3 * np.std(truth.dust)
    assert found.blur.slide_px == pytest.approx(truth.blur.slide_px, abs=0.2)
    assert found.corner_blur_px == pytest.approx(truth.corner_blur_px, abs=0.2)
    assert found.lateral_colour == pytest.approx(truth.lateral_colour, abs=0.001)
    assert (found.mask_scatter, found.field_stop_px) == (1, truth.field_stop_px)


def test_a_bench_without_them_is_given_none(calibration, realistic_outcomes):
    for found in (calibration, realistic_outcomes["verification"].calibration):
        assert (found.fringes, found.dust) == (None, None)
        assert found.infrared == found.blur.slide_px == 0
        assert found.corner_blur_px == found.lateral_colour == 0
    assert (calibration.mask_scatter, calibration.field_stop_px) == (0, 0)


def test_together_they_cost_under_two_decibels(design, outcomes, realistic_outcomes):
    scores = []
    for sizes, steps in (({}, realistic_outcomes), (SIZES, outcomes)):
        rig = rig_with(design, "basic", **sizes)
        cube = acquire(rig, steps["verification"].calibration)
        assert not cube.warnings
        scores.append(cube_scores(cube, rig.bench)[0])
    assert scores[1] > scores[0] - 2


def test_dust_on_the_camera_is_a_gain_of_its_pixels(design, calibration):
    rig = rig_with(design)
    sensor, speck = rig.bench.sensors["camera"], np.s_[60:65, 120:125]
    sensor.gain = np.ones(design.camera.shape, dtype=np.float32)
    sensor.gain[speck] = 0.7
    found = run_step(rig, "response", calibration).calibration
    assert found.dust is None
    assert found.sensor.pixel_gain[speck] == pytest.approx(0.7, abs=0.02)


def test_much_infrared_is_named_with_its_cure_and_voids_the_response(design, calibration):
    outcome = run_step(rig_with(design, infrared=0.06), "panel", calibration)
    (warning,) = outcome.warnings
    assert "infrared" in warning and "short-pass filter" in warning
    assert "response" not in outcome.calibration.steps


def test_a_panel_of_several_waves_is_told_from_a_dead_one(design, calibration):
    rig = rig_with(design, ["panel_colour"], half_waves=10.0)
    take = rig.take
    # Such a panel has a wave or more even at its lowest level.
    rig.take = lambda shot, drive: replace(
        take(replace(shot, levels=np.maximum(shot.levels, 110)), drive), shot=shot
    )
    advice = run_step(rig, "panel", calibration).advice
    assert "phase panel" in advice and "powered" not in advice and "infrared" not in advice
