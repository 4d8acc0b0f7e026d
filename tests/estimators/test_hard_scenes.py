"""Lines, small objects, glints and high rank, on the simulated bench and in memory."""

from dataclasses import replace

import numpy as np
import pytest

import krism
from benchmarks.hard_scenes import acquired
from krism.array_bench import ArrayBench
from krism.estimators.gaussian.channels import principal_channels
from krism.estimators.gaussian.positivity import SLACK, non_negative, unseen_spectra
from krism.estimators.gaussian.rainbow import refit_rainbow
from krism.estimators.gaussian.spectra import deconvolve
from krism.estimators.gaussian.whitening import Whitened
from krism.instrument.exposure import shots_for
from sim_iocs.bench import OpticalBench
from sim_iocs.builtin_scenes import load_scene
from sim_iocs.direct import DirectRig
from sim_iocs.truth import true_calibration

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scored(small_design):
    rig = DirectRig(OpticalBench(small_design, realistic="basic"))
    calibration = true_calibration(rig.bench)
    optics = small_design.optics
    return lambda name, **asked: acquired(rig, calibration, load_scene(name, optics), **asked)


def test_each_laser_spot_gets_its_own_lines_and_no_ghost(scored):
    cube, row = scored("lasers:2")
    assert row["worst_feature_deg"] < 10 and not row["warnings"]
    assert 0.6 < row["error_over_estimate"] < 1.5
    deviations = np.sqrt(np.tensordot(*cube.error_factors(), axes=(0, 0)))
    assert np.mean(np.any(cube.to_array() < -5 * deviations, axis=2)) < 0.005


def test_more_spots_than_a_short_run_has_spectra_are_a_warning(scored):
    row = scored("lasers:2", max_frames=10)[1]
    assert row["error_over_estimate"] > 2 and "more strong components" in row["warnings"]
    assert not scored("smooth:1", max_frames=10)[1]["warnings"]


def test_a_speck_is_measured_through_its_own_mask_and_marked(scored):
    row = scored("speck:1")[1]
    assert row["worst_feature_deg"] < 5 and row["its_intervals_hold"] > 0.88
    assert row["it_is_marked"] > 0.9 and row["marked"] < 0.02 and not row["warnings"]


def test_a_lamps_lines_are_no_speck(scored):
    cube, row = scored("lamp-lines:3")
    assert cube.provenance["small_objects"] == 0 and not row["warnings"]


def test_glints_are_named_and_do_not_starve_the_rest(scored):
    cube, row = scored("glints:1")
    assert cube.provenance["glints"] == 10 and row["warnings"].startswith("glints")
    assert "|" not in row["warnings"] and np.median(cube.rgb().max(axis=2)) > 0.4
    assert row["relative_error"] < 0.1 and 0.01 < row["marked"] < 0.08


def test_a_streaks_side_lobes_are_no_glints(scored):
    cube, row = scored("glints-100:41", max_frames=22)
    assert cube.provenance["glints"] == 10 and row["relative_error"] < 0.15


def test_glints_that_saturate_any_open_spectrum_are_no_refusal(small_design):
    rig = DirectRig(OpticalBench(small_design))
    calibration = true_calibration(rig.bench)
    scene = load_scene("glints-1000:21", small_design.optics)
    rig.bench.set_scene(replace(scene, spectra=3 * scene.spectra))
    requests = krism.methods.start("block", calibration.optics(), max_frames=8)
    frames = rig.run(shots_for(requests, calibration, method="block"), calibration.drive)[0]
    assert len(frames) == 8 and frames[0].pattern.mean() == pytest.approx(0.1, abs=0.02)
    assert any(
        "outshine" in text for text in krism.reconstruct(frames, calibration.optics()).warnings
    )


@pytest.fixture(scope="module")
def wedge(optics_for):
    centres = np.linspace(2, 29, 40)[:, None] + np.zeros((32, 1, 1))
    cube = np.exp(-0.5 * ((np.arange(32) - centres) / 0.7) ** 2)
    return cube, replace(optics_for(cube), pupil=None)


def relative_error(cube, result):
    return np.linalg.norm(result.to_array() - cube) / np.linalg.norm(cube)


def test_a_scene_of_high_rank_knows_its_error_and_takes_longer_to_a_tolerance(wedge):
    cube, optics = wedge
    with pytest.warns(krism.KrismWarning, match="not low rank"):
        quick = krism.reconstruct(krism.acquire(ArrayBench(cube, optics), optics), optics)
    assert quick.error_measured and len(quick.warnings) == 1 and "tolerance" in quick.warnings[0]
    assert 0.6 < relative_error(cube, quick) / quick.provenance["relative_error"] < 1.5
    frames = krism.acquire(ArrayBench(cube, optics), optics, tolerance=0.2)
    result = krism.reconstruct(frames, optics)
    assert 28 < len(frames) <= 80 and not result.warnings
    assert relative_error(cube, result) < 0.2 < relative_error(cube, quick)


def test_a_tolerance_that_is_not_reached_is_a_warning(wedge):
    cube, optics = wedge
    frames = krism.acquire(ArrayBench(cube, optics), optics, tolerance=0.05, max_frames=30)
    assert len(frames) == 30
    assert "tolerance of 0.05 was not reached" in krism.reconstruct(frames, optics).warnings[0]


def test_held_out_frames_set_the_error_and_leave_the_cube_alone(run):
    cube, optics, frames, result = run
    other = ArrayBench(np.roll(cube, 9, axis=1), optics)
    defied = [
        replace(f, values=other.spectrum(f.pattern)[0]) if f.purpose == "held-out" else f
        for f in frames
    ]
    doubted = krism.reconstruct(defied, optics)
    np.testing.assert_allclose(doubted.to_array(), result.to_array(), atol=1e-5)
    assert doubted.estimated_rmse > 1.5 * result.estimated_rmse
    assert result.error_measured and len(result.held_out.measured) == 4
    assert not krism.reconstruct(frames[:22], optics).error_measured


def test_frames_that_say_that_they_diffract_and_do_not_draw_a_warning(run):
    _, optics, frames, _ = run
    result = krism.reconstruct([replace(frame, diffracts=True) for frame in frames], optics)
    assert any("plainly do not" in warning for warning in result.warnings)
    unsaid = krism.reconstruct([replace(frame, diffracts=None) for frame in frames], optics)
    assert unsaid.provenance["pattern_diffraction"] == "not seen" and not unsaid.warnings


def test_pixels_move_no_further_than_positivity_needs():
    spectra = np.array([[1.0, 1.0], [1.0, -1.0]])
    moved = non_negative(np.array([[[1.0, 1.0]], [[0.5, 3.0]]]), spectra)
    np.testing.assert_array_equal(moved[:, 0, 0], [1.0, 0.5])
    # The second pixel is (4, -2), whose RMS is √10, and moves straight towards that plane.
    np.testing.assert_allclose(moved[:, 0, 1] @ spectra, [4, -SLACK * 10**0.5], atol=1e-3)


def test_a_line_that_too_few_components_make_ring_is_sharpened_and_not_widened():
    bands = np.arange(48)
    cube = np.exp(-0.5 * (bands - np.linspace(4, 43, 200)[:, None]) ** 2)
    spectra = np.linalg.svd(cube)[2][:16] / 100  # so that the noise is a hundredth
    sharp = (np.linalg.pinv(spectra).T @ cube.T)[:, None]
    more = np.vstack([spectra, unseen_spectra(sharp, spectra)])
    ringing, widened, sharpened = (
        np.linalg.norm(images[:, 0].T @ basis - cube)
        for images, basis in [
            (sharp, spectra),
            *((non_negative(sharp, v), v) for v in (spectra, more)),
        ]
    )
    assert sharpened < 0.7 * ringing < 0.7 * widened
    assert not len(unseen_spectra(np.ones((1, 4, 4)), np.ones((1, 48))))


def test_a_fault_between_two_nearly_equal_codes_is_no_component(run):
    cube, optics, frames, _ = run
    first = frames[1]
    code = first.pattern * np.linspace(1, 0.99, optics.samples)
    values, variance = ArrayBench(cube, optics, seed=5).image(code)
    fault = 4 * np.sqrt(variance) * np.sin(np.arange(values.shape[1]) / 3)
    twin = replace(first, pattern=code, values=values + fault, variance=variance)
    images = Whitened.of([first, twin])
    weights = np.array([optics.band_weights(f) for f in images.frames]) / images.deviations[:, None]
    assert principal_channels(images, weights).rank == 1


def test_a_spectrum_that_drowns_in_noise_is_not_known_to_be_zero(run):
    _, optics, frames, _ = run
    spectra = [frame for frame in frames[:22] if frame.product == "spectrum"]
    noise = np.random.default_rng(0).normal(0, np.sqrt(spectra[0].variance))
    again = replace(spectra[0], values=spectra[0].values + noise / 2)
    errors = deconvolve(Whitened.of([*spectra[:3], again]), optics, optics.psf_modes.gains).errors
    assert errors[3] >= errors[:3].min()


def test_the_ends_of_a_real_filter_are_no_drift_of_the_rainbow(run):
    optics = run[1]
    blur, samples = optics.spectral_blur, np.arange(optics.samples)
    sample_nm = np.ptp(optics.pupil.samples_nm) / (optics.samples - 1)

    def shift_found(shift_nm):
        values = np.interp(samples - shift_nm / sample_nm, samples, blur.sum(axis=1))
        frame = krism.Frame("spectrum", np.ones(optics.shape), values, 0 * values + 1e-8)
        return refit_rainbow(Whitened.of([frame]), optics)[1].shift_nm

    assert shift_found(0.5) == 0 and shift_found(2.0) == pytest.approx(2.0, abs=0.3)


def test_dyes_that_leave_the_wavebands_ends_dark_do_not_move_the_rainbow(shared_data):
    run = np.load(shared_data / "false_drift.npz")
    nm, blur = run["wavelengths_nm"], run["spectral_blur"]
    optics = krism.Optics((2, 2), nm, blur, np.ones((1, 1, 1)), [550])
    frames = [
        krism.Frame("spectrum", np.ones((2, 2)), *pair)
        for pair in zip(run["values"], run["variance"], strict=True)
    ]
    assert refit_rainbow(Whitened.of(frames), optics)[1].shift_nm == 0


def test_in_very_dim_light_the_codes_still_ask_for_colour(run):
    cube, optics = run[:2]
    full = ArrayBench(cube, optics)
    full.image(np.ones(optics.samples))
    dim = ArrayBench(cube, optics, max_exposure=full.exposure / 50, pattern_diffraction=True)
    frames = krism.acquire(dim, optics, max_frames=22)
    assert np.mean([f.pattern.min() == 1 for f in frames if f.product == "image"]) < 0.5
