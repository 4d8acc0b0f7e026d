"""Calibration of benches with real liquid crystal, glass and sensors, against their truth."""

import dataclasses

import numpy as np
import pytest

import krism
from benchmarks.calibration import calibrate, calibration_errors, cube_scores, run_step
from krism.calibration.names import STEP_NAMES
from krism.calibration.transmission import phase_strength, swept_levels
from krism.instrument.calibration import Calibration
from krism.instrument.exposure import frames_from, shots_for
from krism.methods import start
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.effects import Effects
from sim_iocs.truth import true_calibration

pytestmark = pytest.mark.slow
SEED = 2


def new_rig(design, **options):
    return DirectRig(OpticalBench(design, SEED, **options))


@pytest.fixture(scope="module")
def truth(design):
    return true_calibration(new_rig(design, realistic="basic").bench)


@pytest.fixture
def found(realistic_outcomes):
    return realistic_outcomes["verification"].calibration


def test_a_realistic_bench_passes_with_no_warning(realistic_outcomes, found, design):
    assert not any(outcome.warnings or outcome.notices for outcome in realistic_outcomes.values())
    errors = calibration_errors(found, new_rig(design, realistic="basic").bench)
    assert errors["registration_px"] < 0.2
    assert errors["wavelength_nm"] < 1
    assert errors["response_percent"] < 3


def test_the_panels_colour_and_phase_are_found(found, truth):
    white = found.level_range[1]
    measured, true = (
        one.transmission[: white + 1] / one.transmission[white] for one in (found, truth)
    )
    assert measured[:, 2:-2] == pytest.approx(true[:, 2:-2], abs=0.015)
    assert found.transmission[white] == pytest.approx(truth.transmission[white], abs=0.03)
    assert phase_strength(found) == pytest.approx(phase_strength(truth), abs=0.05)
    # White stops just short of the level at which blue light peaks.
    assert 0.85 * truth.level_range[1] < white <= truth.level_range[1]


def test_the_paths_and_the_camera_are_found(found, truth, design):
    balance = [one.spectrum_gain * one.spectrum_colour for one in (found, truth)]
    assert balance[0] == pytest.approx(balance[1], rel=0.03)
    assert np.ptp(balance[1]) > 0.1
    # Its codes lie between 440 and 660 nm, so the outermost bands are an extrapolation.
    assert found.spectrum_leak[4:-4] == pytest.approx(truth.spectrum_leak[4:-4], abs=0.003)
    assert found.image_leak == pytest.approx(truth.image_leak, abs=0.002)
    assert sum(found.glare.shares) == pytest.approx(sum(truth.glare.shares), rel=0.2)
    gains = [one.sensor.pixel_gain[design.field].astype(float) for one in (found, truth)]
    assert np.std(gains[0] - gains[1]) < 0.4 * np.std(gains[1])
    assert found.sensor.row_noise_counts == pytest.approx(truth.sensor.row_noise_counts, rel=0.25)
    assert truth.flicker / 2 < found.flicker < 3 * truth.flicker


def test_the_bow_and_the_curve_of_the_rainbow_are_found(design, calibration):
    rig = new_rig(design, effect_scales={"rainbow_curvature": 4})
    curved = run_step(rig, "rainbow", calibration).calibration
    assert calibration_errors(curved, rig.bench)["wavelength_nm"] < 0.3
    assert calibration_errors(calibration, rig.bench)["wavelength_nm"] > 1


def test_distortion_is_found(design, calibration):
    rig = new_rig(design, effect_scales={"distortion": 8})
    distorted = run_step(rig, "alignment", calibration).calibration
    assert calibration_errors(distorted, rig.bench)["registration_px"] < 0.1
    assert calibration_errors(calibration, rig.bench)["registration_px"] > 0.5


def test_the_closing_test_fails_without_the_panels_colour(design, realistic_outcomes, found):
    assert realistic_outcomes["verification"].findings[-1].value < 1
    # One grey curve, and a response that is right under a white panel.
    grey = found.transmission @ found.response
    response = found.response * found.white_transmission
    colourless = dataclasses.replace(
        found, panel=None, grey=grey / grey[found.white_level], response=response
    )
    outcome = run_step(new_rig(design, realistic="basic"), "verification", colourless)
    assert "its colour is not known" in outcome.advice


def test_the_check_and_the_white_reference_pass_on_a_realistic_bench(design, found):
    rig = new_rig(design, realistic="basic")
    for step in ("check", "white"):
        outcome = run_step(rig, step, found)
        assert (outcome.advice, outcome.warnings) == ("", ())


def test_an_ideal_bench_is_given_no_faults(calibration):
    assert (calibration.panel, calibration.glare, calibration.sensor.pixel_gain) == (None,) * 3
    assert (calibration.flicker, calibration.sensor.bend) == (0, ())
    assert calibration.spectrum_colour == pytest.approx(1, abs=0.01)


def test_a_wide_spread_of_gains_is_measured_everywhere_and_warned_of(design, calibration):
    rig = new_rig(design, realistic=Effects({"pixel_gain": 0.045}, SEED))
    outcome = run_step(rig, "response", calibration)
    error = outcome.calibration.sensor.pixel_gain - rig.bench.sensors["camera"].gain
    assert error[design.field].std() < 0.006
    assert "camera" in outcome.warnings[0]


def test_strong_flicker_is_a_warning_that_names_the_lamp(design, calibration):
    rig = new_rig(design, realistic=Effects({"lamp_flicker": 0.055}, SEED))
    outcomes = calibrate(rig, STEP_NAMES[:6])
    (warning,) = outcomes["response"].calibration.optics().warnings
    assert "flicker" in warning and "lamp" in warning
    assert outcomes["panel"].calibration.drive.panel_settle_s == pytest.approx(
        calibration.drive.panel_settle_s, rel=0.25
    )


@pytest.mark.parametrize("settle_s", [0.25, 2.0])
def test_any_settling_time_is_found_despite_flicker(design, calibration, settle_s):
    rig = new_rig(design, realistic=["lamp_flicker", "panel_latency"], panel_settle_s=settle_s)
    found_s = run_step(rig, "panel", calibration).calibration.drive.panel_settle_s
    assert 0.95 < found_s / settle_s < 1.2


def test_a_pure_delay_is_found(design, calibration):
    rig, delay_s = new_rig(design, panel_settle_s=0.0), 0.7
    show = rig.bench.show
    rig.bench.show = lambda levels, at_s: show(levels, at_s + delay_s)
    found_s = run_step(rig, "panel", calibration).calibration.drive.panel_settle_s
    assert 1 <= found_s / delay_s < 1.2


def test_rotators_far_slower_than_the_profile_are_tuned_and_timed(design):
    slow = design.input_rotator.model_copy(update={"settle_s": 0.8})
    rig = new_rig(design.model_copy(update={"input_rotator": slow}))
    tuned = run_step(rig, "polarisation", Calibration.nominal(design)).calibration
    drive, truth = run_step(rig, "panel", tuned).calibration.drive, rig.bench.errors.input_rotator
    assert drive.spectrum.input_volts == pytest.approx(truth.spectrum_volts, rel=0.02)
    assert 0.75 < drive.rotator_settle_s / truth.settle_s < 1.25


def test_a_part_that_never_settles_is_refused(design, calibration):
    slow = design.input_rotator.model_copy(update={"settle_s": 10.0})
    rig = new_rig(design.model_copy(update={"input_rotator": slow}))
    assert "rotator settling" in run_step(rig, "panel", calibration).advice


@pytest.mark.parametrize("ceiling", [4092, 3000])
def test_the_cameras_ceiling_is_measured(design, ceiling):
    outcome = run_step(
        new_rig(design, camera_ceiling=ceiling), "sensor", Calibration.nominal(design)
    )
    assert outcome.calibration.ceiling_counts == ceiling


def test_averaged_binning_lowers_the_ceiling(design):
    rig = new_rig(design, camera_ceiling=4092)
    render = rig.bench.render
    rig.bench.render = lambda *when: np.rint(
        np.mean([render(*when) for _ in range(4)], axis=0)
    ).astype(np.uint16)
    ceiling = run_step(rig, "sensor", Calibration.nominal(design)).calibration.ceiling_counts
    assert 0.95 * 4092 < ceiling < 4080


def test_the_bend_of_the_response_is_measured(design):
    rig = new_rig(design, realistic=["lamp_flicker"], effect_scales={"nonlinearity": 4})
    sensor = run_step(rig, "sensor", Calibration.nominal(design)).calibration.sensor
    assert sensor.bend[0] == pytest.approx(true_calibration(rig.bench).sensor.bend[0], rel=0.25)


def test_exchanged_ports_are_noticed_and_cost_the_cube_nothing(design):
    rig = new_rig(design, exchanged_rotators=True)
    outcome = run_step(rig, "polarisation", Calibration.nominal(design))
    assert outcome.passed and not outcome.warnings
    assert "exchange their ports" in outcome.notices[0]


def test_a_modest_bench_ends_within_a_decibel_of_the_motorised_one(design, found):
    """No polarizer motor, no shutter, a slow panel and a camera that clips early."""
    modest = {"without": ("polarizer", "shutter"), "panel_settle_s": 0.25, "camera_ceiling": 4000}
    rig = new_rig(design, realistic="basic", **modest)
    known = calibrate(rig)["verification"].calibration
    assert (known.warnings, known.ceiling_counts) == ((), 4000)
    assert 0.23 < known.drive.panel_settle_s < 0.3
    shots = shots_for(start("block", known.optics()), known, method="block", stored_darks=True)
    captures = rig.run(shots, known.drive)[1]
    assert rig.cap_moves == 2

    # Both read the same frames, so that the noise favours neither.
    cubes = [
        krism.reconstruct(frames_from(captures, one, "block"), one.optics())
        for one in (known, found)
    ]
    modest_db, motorised_db = (cube_scores(cube, rig.bench)[0] for cube in cubes)
    assert modest_db > max(motorised_db - 1, 35) and not cubes[0].warnings


@pytest.mark.parametrize(
    ("half_waves", "first", "last"), [((0, 1), 0, 255), ((0, 2.9), 0, 88), ((1, 0), 255, 0)]
)
def test_the_sweep_runs_from_black_to_the_first_peak(half_waves, first, last):
    grey = np.sin(np.pi / 2 * np.linspace(*half_waves, 256)) ** 2 * np.linspace(0.999, 1, 256)
    assert swept_levels(grey)[[0, -1]] == pytest.approx([first, last], abs=1)
