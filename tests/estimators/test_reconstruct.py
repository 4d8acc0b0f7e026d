from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import krism
from krism.array_bench import ArrayBench
from krism.errors import InputError
from krism.instrument.design import Design
from krism.model.blur import BORDERS, ChannelBlur
from krism.model.noise import unknown


@pytest.mark.slow
def test_rank_keeps_the_leading_components(run):
    _, optics, frames, whole = run
    cut = krism.reconstruct(frames, optics, rank=2)
    np.testing.assert_allclose(cut.singular_values, whole.singular_values[:2])
    assert cut.estimated_rmse > whole.estimated_rmse


def test_naming_a_deconvolution_selects_the_papers_recipe(run):
    cube, optics, frames, _ = run
    result = krism.reconstruct(frames, optics, spectral="wiener")
    assert result.provenance["estimator"] == "ritz"
    papers = krism.acquire(ArrayBench(cube, optics), optics, steps=6)
    on_papers = krism.reconstruct(papers, optics, spectral="wiener")
    assert krism.psnr(cube, result) > krism.psnr(cube, on_papers) - 1


@pytest.mark.slow
def test_a_longer_prefix_gives_a_better_cube(run):
    cube, optics, frames, whole = run
    results = [*(krism.reconstruct(frames[:n], optics) for n in (1, 2, 5, 11)), whole]
    assert np.all(np.diff([krism.psnr(cube, result) for result in results]) > 0)
    assert "no image" in results[0].warnings[0]


@pytest.mark.slow
def test_images_alone_give_a_cube(run):
    cube, optics, frames, _ = run
    result = krism.reconstruct([frame for frame in frames if frame.product == "image"], optics)
    assert krism.psnr(cube, result) > 25


@pytest.mark.parametrize("camera", [None, "10ke"])
@pytest.mark.slow
def test_a_dark_scene_gives_a_dark_cube(run, camera):
    cube, optics = run[:2]
    frames = krism.acquire(ArrayBench(0 * cube, optics, camera), optics)
    assert np.abs(krism.reconstruct(frames, optics).to_array()).max() < 0.01


@pytest.mark.parametrize("shape", [(1, 1, 8), (1, 9, 8), (5, 3, 2), (12, 10, 1), (6, 7, 300)])
@pytest.mark.slow
def test_any_shape_will_do(patchwork, optics_for, shape):
    cube = patchwork(*shape)
    optics = optics_for(cube)
    result = krism.reconstruct(krism.acquire(ArrayBench(cube, optics, "60dB"), optics), optics)
    assert result.shape == shape
    assert krism.psnr(cube, result) > 25


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": "gauss"}, "unknown estimator"),
        ({"rank": 0}, "rank must be"),
        ({"border": "black"}, "unknown border"),
        ({"estimator": "gaussian", "spatial": "tv"}, "its options are rank, border"),
        ({"pattern_diffraction": True}, "Design"),
        ({"pattern_diffraction": Design()}, "the design that made these optics"),
    ],
)
def test_wrong_options_are_named(run, options, cause):
    with pytest.raises(InputError, match=cause):
        krism.reconstruct(run[2], run[1], **options)


def test_wrong_frames_are_named(run):
    _, optics, frames, _ = run
    with pytest.raises(InputError, match="one or more"):
        krism.reconstruct([], optics)
    with pytest.raises(InputError, match="the optics that it was taken with"):
        krism.reconstruct(frames, replace(optics, shape=(9, 9)))
    with pytest.raises(InputError, match="frame 1 holds NaN"):
        krism.reconstruct([frames[0], replace(frames[1], values=frames[1].values * np.nan)], optics)


@pytest.mark.parametrize("border", BORDERS)
def test_the_blur_is_scipys_and_has_the_right_adjoint(border):
    rng = np.random.default_rng(0)
    psf = rng.random((4, 21))
    psf /= psf.sum()
    modes = krism.Optics((7, 8), [550], np.eye(1), psf[None], [550]).psf_modes
    blur = ChannelBlur(modes, (7, 8), border, np.float64)
    blur.mix(modes.weights[None])
    sharp, other = rng.random((2, 1, 7, 8))
    padded = np.pad(sharp[0], ((1, 2), (10, 10)), mode=BORDERS[border])
    blurred = blur.forward(sharp)
    np.testing.assert_allclose(blurred[0], signal.convolve(padded, psf, "valid"))
    assert np.vdot(blurred, other) == pytest.approx(np.vdot(sharp, blur.adjoint(other)))
    assert np.vdot(blur.overlaps(other, sharp), modes.weights) == pytest.approx(
        np.vdot(blurred, other)
    )


def test_a_star_on_black_is_known_and_a_hot_pixel_is_not():
    values = np.zeros(100)
    values[[10, 11, 50]] = 9000, 4, 9999
    variance = values.copy()
    variance[50] = 1e30
    assert np.flatnonzero(unknown(values, variance)).tolist() == [50]
