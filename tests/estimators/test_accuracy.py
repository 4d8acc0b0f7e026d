from dataclasses import replace

import numpy as np
import pytest

import krism
from benchmarks.methods.baseline import paper_lanczos, tuned_ritz
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.errors import InputError, KrismWarning


def through(bench, optics, **arguments):
    return krism.reconstruct(krism.acquire(bench, optics, **arguments), optics)


def gain_db(cube, optics, camera="10ke", **arguments):
    """Over the paper's method, with each vector's Wiener weights tuned against the truth."""
    frames = krism.acquire(ArrayBench(cube, optics, camera), optics, method=paper_lanczos)
    best = max(krism.psnr(cube, result) for result in tuned_ritz(frames, optics, cube))
    result = through(ArrayBench(cube, optics, camera), optics, max_frames=22, **arguments)
    return krism.psnr(cube, result) - best


def rmse(cube, result):
    return np.sqrt(np.mean((result.to_array() - cube) ** 2))


@pytest.mark.parametrize(
    ("camera", "method"), [("10ke", "lanczos"), ("60dB", "lanczos"), ("10ke", "block")]
)
@pytest.mark.slow
def test_it_beats_the_paper_at_its_best(run, camera, method):
    assert gain_db(*run[:2], camera, method=method) > 4


@pytest.mark.slow
def test_it_beats_the_paper_under_a_lamp_of_lines(patchwork, optics_for):
    cube = patchwork(bands=96) * 0.1
    cube[..., [11, 46, 47, 67]] *= 10
    assert gain_db(cube, optics_for(cube)) > 4


@pytest.mark.slow
def test_it_beats_the_paper_on_a_real_cube(shared_data, optics_for):
    cube = np.load(shared_data / "cubes" / "cubert_grass.npz")["cube"].astype(float)
    assert gain_db(cube, optics_for(cube)) > 4


@pytest.mark.slow
def test_planned_images_beat_the_last_lanczos_steps(run):
    cube, optics, _, result = run
    plain = through(ArrayBench(cube, optics), optics, steps=6)
    assert krism.psnr(cube, result) > krism.psnr(cube, plain)


@pytest.mark.parametrize("method", ["lanczos", "block"])
@pytest.mark.slow
def test_without_noise_the_singular_values_are_lapacks(run, method):
    cube, optics = run[:2]
    result = through(ArrayBench(cube, optics, None), optics, method=method)
    exact = np.linalg.svd(cube.reshape(-1, optics.bands), compute_uv=False)
    np.testing.assert_allclose(result.singular_values[:4], exact[:4], rtol=1e-3)


@pytest.mark.slow
def test_a_scene_of_low_rank_is_exact_and_keeps_its_rank(run):
    cube, optics = run[:2]
    optics = replace(optics, psfs=optics.psfs[:1], psf_nm=optics.psf_nm[:1])
    result = through(ArrayBench(cube, optics, None), optics)
    assert result.rank == 5
    np.testing.assert_allclose(result.to_array(float), cube, atol=1e-5)


@pytest.mark.parametrize(
    ("border", "mode"), [("dark", "constant"), ("wrap", "wrap"), ("mirror", "symmetric")]
)
@pytest.mark.slow
def test_the_border_is_found_from_the_images(run, padded_bench, border, mode):
    cube, optics, _, on_black = run
    frames = krism.acquire(padded_bench(cube, optics, mode), optics)
    found = krism.psnr(cube, krism.reconstruct(frames, optics))
    assert found > krism.psnr(cube, on_black) - 3
    wrong = "dark" if border != "dark" else "mirror"
    assert found > krism.psnr(cube, krism.reconstruct(frames, optics, border=wrong)) + 5


@pytest.mark.slow
def test_a_scene_that_goes_on_beyond_the_field(patchwork, optics_for, padded_bench):
    wide = patchwork(80, 88)
    cube = wide[20:-20, 20:-20]
    optics = optics_for(cube)
    frames = krism.acquire(padded_bench(wide, optics, "symmetric", crop=20), optics)
    found, as_dark = (krism.reconstruct(frames, optics, border=b) for b in (None, "dark"))
    assert krism.psnr(cube, found) > krism.psnr(cube, as_dark) + 5


PLACES = np.arange(-6, 7)
PSFS = {
    "gaussian": np.exp(-(PLACES[:, None] ** 2 + PLACES**2) / 3),
    "lopsided, of even size": np.array([[1, 0, 0, 2], [0, 3, 9, 0]]),
    "wider than the image": 1 / (1 + np.abs(np.arange(-70, 71)))[None] ** 1.5,
}


@pytest.mark.parametrize("name", PSFS)
@pytest.mark.slow
def test_any_psf_is_undone(patchwork, optics_for, padded_bench, name):
    cube = patchwork(24, 28, 12)
    psf = PSFS[name] / PSFS[name].sum()
    optics = replace(optics_for(cube), psfs=psf[None], psf_nm=[550])
    bench = padded_bench(cube, optics, camera="60dB")
    blurred = np.moveaxis(bench.blurred, 0, 2)
    assert krism.psnr(cube, through(bench, optics)) > krism.psnr(cube, blurred) + 6


@pytest.mark.parametrize("scale", [1e-20, 1e12])
@pytest.mark.slow
def test_units_do_not_matter(run, scale):
    _, optics, frames, result = run
    scaled = [replace(f, values=f.values * scale, variance=f.variance * scale**2) for f in frames]
    again = krism.reconstruct(scaled, optics)
    np.testing.assert_allclose(again.to_array(float) / scale, result.to_array(), atol=1e-3)


@pytest.mark.slow
def test_hot_pixels_and_a_clipped_patch_cost_little(run):
    cube, optics, frames, result = run
    spoilt = [replace(f, values=f.values.copy(), variance=f.variance.copy()) for f in frames]
    images = [frame for frame in spoilt if frame.product == "image"]
    for frame in images:
        frame.values[7, 9], frame.variance[7, 9] = 1e3 * frame.values.max(), np.inf
    images[2].values[20:30, 20:30], images[2].variance[20:30, 20:30] = 0, 1e30
    spoilt[0].values[40], spoilt[0].variance[40] = 0, 1e30
    assert rmse(cube, krism.reconstruct(spoilt, optics)) < 1.4 * rmse(cube, result)


def test_it_knows_its_own_error(run):
    cube, _, _, result = run
    assert 0.5 < result.estimated_rmse / rmse(cube, result) < 2
    assert result.component_snr_db.shape == (result.rank,)
    assert result.component_snr_db[0] > 30 > result.component_snr_db[-1]
    assert not result.warnings


def flickering(frames, share):
    gains = np.random.default_rng(0).standard_normal(len(frames))
    gains = 1 + share * (gains - gains[[f.product == "image" for f in frames]].mean())
    return [replace(f, values=f.values * gain) for f, gain in zip(frames, gains, strict=True)]


@pytest.mark.slow
def test_flicker_is_measured_and_undone(run):
    cube, optics, frames, steady = run
    result = krism.reconstruct(flickering(frames, 0.03), optics)
    assert rmse(cube, result) < 1.05 * rmse(cube, steady)
    assert result.provenance["flicker"] == pytest.approx(0.03, rel=0.4)
    assert not result.warnings


def test_any_estimator_gets_the_gains_of_a_lamp_that_is_known_to_flicker(run):
    cube, optics = run[:2]
    steady = krism.acquire(ArrayBench(cube, optics, "60dB"), optics, steps=6)
    frames = flickering(steady, 0.02)
    as_steady, as_known = (
        krism.reconstruct(frames, replace(optics, flicker=share), estimator="ritz")
        for share in (0, 0.02)
    )
    unspoilt = krism.reconstruct(steady, optics, estimator="ritz")
    assert rmse(cube, as_known) < 1.02 * rmse(cube, unspoilt) < rmse(cube, as_steady)


@pytest.mark.parametrize("estimator", ["gaussian", "ritz"])
@pytest.mark.slow
def test_a_scene_that_moves_is_reported(run, estimator):
    cube, optics, frames, _ = run
    moved = ArrayBench(np.roll(cube, 12, axis=1), optics)
    frames = [
        replace(f, values=moved.spectrum(f.pattern)[0]) if f.product == "spectrum" else f
        for f in frames
    ]
    assert "disagree" in " ".join(krism.reconstruct(frames, optics, estimator=estimator).warnings)


@pytest.mark.slow
def test_a_scene_that_is_not_low_rank_is_reported(run):
    cube, optics = run[:2]
    random = np.random.default_rng(0).random(cube.shape) ** 3
    with pytest.warns(KrismWarning, match="not low rank"):
        result = through(ArrayBench(random, optics), optics)
    assert "not low rank" in result.warnings[0]


@pytest.mark.parametrize("method", ["block", "lanczos"])
@pytest.mark.slow
def test_the_defaults_allow_for_diffraction_by_the_pattern(run, method):
    cube, optics, _, clear = run
    frames = krism.acquire(
        ArrayBench(cube, optics, pattern_diffraction=True), optics, method=method
    )
    modelled = krism.reconstruct(frames, optics)
    plain = krism.reconstruct(frames, optics, pattern_diffraction=False)
    assert modelled.provenance["pattern_diffraction"] == "removed"
    assert krism.psnr(cube, modelled) > max(
        krism.psnr(cube, plain) + 3, krism.psnr(cube, clear) - 5
    )


@pytest.mark.slow
def test_a_design_gives_a_pupil_to_optics_that_have_none(run, small_design):
    cube, optics = run[:2]
    frames = krism.acquire(ArrayBench(cube, optics, pattern_diffraction=True), optics, offset=0.1)
    bare = replace(optics, pupil=None)
    given = krism.reconstruct(frames, bare, pattern_diffraction=small_design)
    assert krism.psnr(cube, given) > krism.psnr(cube, krism.reconstruct(frames, optics)) - 0.3


def test_diffraction_that_is_not_there_is_not_removed(run):
    _, optics, frames, result = run
    assert result.provenance["pattern_diffraction"] == "not seen"
    plain = krism.reconstruct(frames, optics, pattern_diffraction=False)
    assert np.array_equal(result.to_array(), plain.to_array())


@pytest.mark.parametrize("method", ["block", "lanczos"])
@pytest.mark.slow
def test_a_coloured_panel_costs_little_once_it_is_in_the_model(run, small_design, method):
    cube, ideal = run[:2]
    panel = small_design.panel.model_copy(update={"half_waves": 0.97})
    real = design_optics(
        small_design.optics,
        small_design.camera.pixel_um,
        ideal.shape,
        ideal.wavelengths_nm,
        panel=panel,
    )
    best = through(ArrayBench(cube, ideal, "60dB"), ideal, method=method)
    frames = krism.acquire(ArrayBench(cube, real, "60dB"), real, method=method)
    modelled, blind = (krism.reconstruct(frames, o) for o in (real, replace(real, panel=None)))
    assert krism.psnr(cube, modelled) > max(krism.psnr(cube, best) - 1, krism.psnr(cube, blind) + 2)
    assert not modelled.warnings


def test_ones_own_estimator_is_held_to_its_rank_its_type_and_the_tolerance(run):
    cube, optics, frames, result = run
    asked = [replace(frames[0], tolerance=0.1), *frames[1:]]
    own = krism.reconstruct(asked, optics, estimator=lambda *_, rank=None: result, rank=2)
    assert own.rank == 2 and any("the tolerance holds for" in text for text in own.warnings)
    with pytest.raises(InputError, match="returned a ndarray"):
        krism.reconstruct(frames, optics, estimator=lambda *_, rank=None: cube)
