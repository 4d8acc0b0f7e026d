"""Light paths, settling, the sensor and the faults."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

from krism.errors import InputError
from krism.instrument.design import CameraDesign
from sim_iocs.hidden import TrueSensor
from sim_iocs.light_paths import Timeline
from sim_iocs.sensor import Sensor

# On sim-small only the rainbow reaches the first, and only the image the second.
BESIDE_FIELD, ABOVE_RAINBOW = np.s_[30:100, 190:230], np.s_[8:13, 70:186]


def test_each_frame_holds_a_ghost_of_the_other_path(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    image, rainbow = bench.light("image"), bench.light("spectrum")
    assert rainbow[BESIDE_FIELD].sum() / image[BESIDE_FIELD].sum() == pytest.approx(400, rel=0.02)
    assert image[ABOVE_RAINBOW].sum() / rainbow[ABOVE_RAINBOW].sum() == pytest.approx(400, rel=0.02)


def test_the_polarizer_obeys_malus(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    best = bench.truth.drive.image
    turned = [bench.light(replace(best, polarizer_deg=45 + deg)) for deg in (0, 30, 45, 60, 90)]
    shares = [light[ABOVE_RAINBOW].sum() / turned[0][ABOVE_RAINBOW].sum() for light in turned]
    assert shares == pytest.approx([1, 0.75, 0.5, 0.25, 0], abs=0.004)


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.parametrize("setting", ["input_volts", "output_volts"])
def test_the_true_voltages_give_the_best_extinction(lab, quiet_design, blocks, seed, setting):
    bench = lab(quiet_design, seed, blocks)
    drive = bench.truth.drive
    for passing, blocking in ((drive.image, drive.spectrum), (drive.spectrum, drive.image)):
        best = getattr(blocking, setting)
        low, null, high = (
            bench.light(replace(passing, **{setting: best * factor})).sum()
            for factor in (0.9, 1, 1.1)
        )
        assert null < min(low, high)
        assert null < 0.006 * bench.light(passing).sum()


@pytest.mark.parametrize("seed", [0, 2])
def test_a_frame_is_wrong_until_the_rotators_settle(lab, quiet_design, blocks, seed):
    bench = lab(quiet_design, seed, blocks)
    settled = bench.light("spectrum", exposure_s=5e-4)

    def error_after(share):
        bench.take("image")
        settle_s = share * bench.truth.drive.rotator_settle_s
        early = bench.light("spectrum", exposure_s=5e-4, settle_s=settle_s)
        return np.linalg.norm(early - settled) / np.linalg.norm(settled)

    errors = [error_after(share) for share in (0, 0.2, 0.5, 1)]
    assert errors[0] > 0.5
    assert errors[1] > 0.1
    assert errors[2] > 0.005
    assert errors[3] < 5e-4
    error_after(0)
    assert bench.take("spectrum").rotator_age_s == pytest.approx(bench.truth.drive.rotator_settle_s)


def test_an_early_frame_still_shows_the_last_pattern(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    lit = bench.light("image").sum()

    def left_after(settle_s):
        bench.take("image")
        return bench.light("image", 0 * bench.white, settle_s=settle_s).sum() / lit

    assert left_after(0) == pytest.approx(1, abs=1e-3)
    assert 0.05 < left_after(0.002) < 0.5
    assert left_after(None) == pytest.approx(1 / quiet_design.panel.contrast, rel=0.02)


def test_an_exposure_integrates_a_shutter_that_closes_within_it(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    whole = bench.light("image").sum()
    bench.bench.set_shutter(False, 10.0003)
    assert (bench.bench.render("camera", 10, 0.001) - 64.0).sum() / whole == pytest.approx(
        0.3, abs=1e-3
    )


def test_an_interrupted_move_sets_off_from_where_the_part_was():
    def position(at_s):
        return sum(value * share for value, share in timeline.blend(at_s))

    timeline = Timeline(0.0)
    timeline.command(1.0, at_s=0, settle_s=1)
    reached = position(0.2)
    timeline.command(0.0, at_s=0.2, settle_s=1)
    assert 0.3 < reached < 0.9
    assert position(0.2) == pytest.approx(reached)
    assert position(0.4) == pytest.approx(reached * (1 - reached))
    assert position(1.2) == 0


def sensor(design, **truth):
    ideal = TrueSensor(design.electrons_per_count, design.read_noise_e, design.black_level_counts)
    return Sensor(design, replace(ideal, **truth), default_rng(0))


@pytest.mark.parametrize("electrons", [0, 300, 8000])
def test_counts_follow_the_photon_transfer_curve(electrons):
    design = CameraDesign()
    counts = sensor(design).read(np.full(design.shape, electrons, np.float32), 0.01, default_rng(1))
    gain = 10_000 / (4095 - 64)
    assert counts.dtype == np.uint16
    assert counts.mean() == pytest.approx(64 + electrons / gain, abs=0.2)
    assert counts.var() == pytest.approx((electrons + 100) / gain**2 + 1 / 12, rel=0.01)


def test_a_quiet_sensor_counts_single_photons():
    design = CameraDesign(full_well_e=4031.0, read_noise_e=0.0)
    photons = sensor(design).read(np.full(design.shape, 1.5, np.float32), 0.01, default_rng(1)) - 64
    shares = np.bincount(photons.ravel())[:5] / photons.size
    assert shares == pytest.approx(stats.poisson(1.5).pmf(range(5)), abs=0.003)


def test_the_well_saturates_and_hot_pixels_glow_in_the_dark():
    design = CameraDesign()
    warm = sensor(design, dark_e_per_s=50.0, hot_share=5e-4)
    assert np.all(warm.read(np.full(design.shape, 1e30, np.float32), 0.01, default_rng(1)) == 4095)
    dark = warm.read(np.zeros(design.shape, np.float32), 1.0, default_rng(1))
    assert np.array_equal(dark > 300, warm.hot_pixels)
    assert np.median(dark) == pytest.approx(64 + 50 / design.electrons_per_count, abs=1)


def test_noise_is_seeded_and_new_in_every_frame(lab, small_design, blocks):
    first, second = (lab(small_design, 3, blocks) for _ in range(2))
    frame = first.take("image").counts
    assert np.array_equal(frame, second.take("image").counts)
    assert not np.array_equal(frame, first.take("image").counts)


def test_the_lamp_drifts_and_the_scene_moves_from_when_they_are_told(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    before = bench.light("image")[8:13]
    bench.rig.set_fault("lamp_drift", -0.01)
    bench.rig.set_fault("scene_motion", 0.3)
    bench.rig.now_s += 10
    after = bench.light("image")[8:13]
    assert after[:, 80:180] == pytest.approx(np.exp(-0.1) * before[:, 77:177], rel=0.002)


def test_a_wrong_filter_and_a_displaced_target(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    state = {"exposure_s": 0.02, "target": "white"}
    next_in_wheel = bench.light("spectrum", filter="514.5", **state)
    bench.rig.set_fault("wrong_filter", 1)
    assert bench.light("spectrum", filter="488", **state) == pytest.approx(next_in_wheel, abs=5)
    bench.rig.set_fault("target_out_of_view", 1)
    assert np.abs(bench.light("image", target="star")).max() <= 1


@pytest.mark.parametrize(
    ("name", "value"), [("fog", 1), ("lamp_level", -1), ("lamp_drift", np.nan)]
)
def test_a_fault_that_makes_no_sense_is_refused(lab, small_design, blocks, name, value):
    with pytest.raises(InputError, match=name):
        lab(small_design, scene=blocks).rig.set_fault(name, value)


def test_the_virtual_clock_counts_what_the_hardware_forces(lab, small_design, blocks):
    bench = lab(small_design, scene=blocks)
    dark = bench.take("spectrum", exposure_s=0.004, shutter_open=False)
    assert dark.rotator_age_s == 0
    assert dark.counts.mean() == pytest.approx(64, abs=0.2)
    assert bench.take("spectrum", then="image").rotator_age_s == pytest.approx(0.02)
    bench.rig.now_s += 0.018
    late = bench.take("image", 0 * bench.white)
    assert (late.panel_age_s, late.rotator_age_s) == pytest.approx((0.005, 0.023))
    assert bench.rig.now_s == pytest.approx(0.02 + 0.003 + 0.023 + 0.003)
