from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import krism
from benchmarks.methods.baseline import paper_lanczos, tuned_ritz
from krism.array_bench import ArrayBench
from krism.deconvolution.recipe import SPATIAL, SPECTRAL
from krism.errors import InputError
from krism.metrics import psnr


@pytest.fixture(scope="module")
def frames(patches):
    return krism.acquire(ArrayBench(*patches), patches[1], method=paper_lanczos)


def ritz(frames, optics, **options):
    return krism.reconstruct(frames, optics, estimator="ritz", **options)


@pytest.mark.parametrize("method", ["lanczos", paper_lanczos])
def test_without_noise_singular_values_are_lapacks(ideal_optics, method):
    rng = np.random.default_rng(0)
    cube = (rng.random((12, 15, 20)) * 0.3 ** np.arange(20)) @ rng.random((20, 20))
    optics = ideal_optics(12, 15, 20)
    found = ritz(krism.acquire(ArrayBench(cube, optics, None), optics, method=method), optics)
    expected = np.linalg.svd(cube.reshape(-1, 20), compute_uv=False)
    assert found.singular_values == pytest.approx(expected[:4], rel=1e-5)


def test_every_prefix_gives_a_cube_and_half_a_code_does_no_harm(patches, frames):
    cube, optics = patches
    scores = [psnr(cube, ritz(frames[:count], optics)) for count in range(1, len(frames) + 1)]
    assert len(frames) == 22
    assert min(scores) > psnr(cube, 0 * cube) + 5
    assert scores[4] == pytest.approx(scores[3])
    assert scores[-1] > scores[1] + 10


@pytest.mark.parametrize(("spectral", "spatial"), list(product(SPECTRAL[:-1], SPATIAL[:-1])))
@pytest.mark.slow
def test_every_deconvolution_beats_none(patches, frames, spectral, spatial):
    cube, optics = patches
    found = krism.reconstruct(frames, optics, spectral=spectral, spatial=spatial)
    assert found.provenance["spatial"] == spatial
    for without in (
        {"spectral": "none", "spatial": spatial},
        {"spectral": spectral, "spatial": "none"},
    ):
        assert psnr(cube, found) > psnr(cube, ritz(frames, optics, **without)) + 5


def test_non_negativity_keeps_signed_vectors_dark_between_lines(patches):
    cube, optics = patches
    dark = np.arange(optics.bands) % 8 != 4
    frames = krism.acquire(ArrayBench(cube * ~dark, optics), optics, method=paper_lanczos)
    free, bound = (
        ritz(frames, optics, spectral=name, rank=3) for name in ("smooth", "nonnegative")
    )
    assert bound.spectra[1:].min(axis=1).max() < -0.1
    assert (
        np.abs(bound.to_array()[..., dark]).mean() < 0.8 * np.abs(free.to_array()[..., dark]).mean()
    )


def test_a_larger_eta_gives_smoother_spectra(patches, frames):
    rough, smooth = (ritz(frames, patches[1], eta=eta) for eta in (1e-3, 1e3))
    assert np.ptp(smooth.spectra[0]) < 0.5 * np.ptp(rough.spectra[0])
    assert not rough.warnings
    assert "eta=1000 smooths the spectra over about" in smooth.warnings[0]


def test_hot_pixels_do_not_become_components(patches, frames):
    cube, optics = patches
    hot = np.zeros(optics.shape, bool)
    hot[3, 4] = True
    spoiled = [
        replace(f, values=f.values + 100 * hot, variance=np.where(hot, np.inf, f.variance))
        if f.product == "image"
        else f
        for f in frames
    ]
    assert psnr(cube, ritz(spoiled, optics)) > psnr(cube, ritz(frames, optics)) - 0.2


def test_tuning_against_the_truth_beats_any_weights_that_a_user_could_pick(patches, frames):
    cube, optics = patches
    shared, separate = (psnr(cube, found) for found in tuned_ritz(frames, optics, cube))
    for first, second in product([1e-5, 1e-3, 1e-1], repeat=2):
        found = ritz(
            frames, optics, spectral="wiener", spectral_weight=first, spatial_weight=second
        )
        assert shared > psnr(cube, found) - 0.1
    assert separate > max(shared, psnr(cube, ritz(frames, optics, spectral="wiener")) - 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": "smooth"}, "richardson-lucy"),
        ({"spectral": "wiener", "eta": 1}, "eta"),
        ({"spatial_weight": [1, "a"]}, "spatial_weight"),
        ({"etta": 1}, "etta"),
    ],
)
def test_bad_options_are_named(patches, frames, options, message):
    with pytest.raises(InputError, match=message):
        ritz(frames, patches[1], **options)
