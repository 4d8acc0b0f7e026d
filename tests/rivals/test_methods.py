from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import krism
from krism.array_bench import ArrayBench
from krism.errors import InputError
from krism.methods import start
from krism.methods.fixed import cell_indices, hadamard_row
from krism.metrics import psnr

METHODS = ["scan", "hadamard", "rowcol", "multiplexed"]
shapes = st.tuples(st.integers(1, 9), st.integers(1, 9), st.integers(1, 12))
seeds = st.integers(0, 1000)
examples = settings(derandomize=True, deadline=None, max_examples=20, database=None)


def requests_of(method, optics, **arguments):
    return list(start(method, optics, **arguments))


def run(cube, optics, camera=None, **arguments):
    return krism.acquire(ArrayBench(cube, optics, camera), optics, **arguments)


@pytest.mark.parametrize("method", METHODS)
@examples
@given(shape=shapes, max_frames=st.integers(3, 40), seed=seeds)
def test_requests_repeat_keep_the_budget_and_announce_the_next(
    ideal_optics, method, shape, max_frames, seed
):
    first, again = (
        requests_of(method, ideal_optics(*shape), max_frames=max_frames, seed=seed) for _ in "12"
    )
    assert 1 <= len(first) <= max_frames
    assert all(np.array_equal(a.pattern, b.pattern) for a, b in zip(first, again, strict=True))
    assert all(request.pattern.any() for request in first)
    assert all(a.then == b.product and a.group != b.group for a, b in pairwise(first))
    assert first[-1].then is None


@pytest.mark.parametrize("method", ["scan", "hadamard"])
@examples
@given(shape=shapes, seed=seeds)
def test_a_full_set_of_codes_recovers_any_cube(ideal_optics, method, shape, seed):
    cube, optics = np.random.default_rng(seed).random(shape), ideal_optics(*shape)
    found = krism.reconstruct(run(cube, optics, method=method, seed=seed), optics)
    assert found.to_array() == pytest.approx(cube, abs=1e-5)


@examples
@given(rank=st.integers(1, 4), seed=seeds)
def test_random_projections_recover_a_low_rank_cube(ideal_optics, rank, seed):
    rng, optics = np.random.default_rng(seed), ideal_optics(8, 9, 20)
    cube = rng.random((8, 9, rank)) @ rng.random((rank, 20))
    found = krism.reconstruct(run(cube, optics, method="rowcol", seed=seed), optics)
    assert found.rank == rank
    assert found.to_array() == pytest.approx(cube, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@settings(examples, max_examples=8)
@given(shape=shapes, count=st.integers(1, 6), light=st.sampled_from([0, 1e-9, 1e9]))
def test_the_start_of_any_run_gives_a_finite_cube(ideal_optics, method, shape, count, light):
    optics = ideal_optics(*shape)
    frames = run(np.full(shape, light), optics, "10ke", method=method, max_frames=8)
    assert np.isfinite(krism.reconstruct(frames[:count], optics).to_array()).all()


@examples
@given(st.integers(1, 120))
def test_hadamard_rows_are_orthogonal(least):
    row = 2 * hadamard_row(least) - 1
    bordered = np.array([[1, *np.roll(row, shift)] for shift in range(len(row))])
    assert len(row) >= least
    assert np.array_equal(bordered @ bordered.T, (len(row) + 1) * np.eye(len(row)))


@examples
@given(st.tuples(st.integers(1, 60), st.integers(1, 60)), st.integers(1, 500))
def test_cells_number_about_as_many_as_asked(shape, cells):
    grid = cell_indices(shape, cells)
    assert min(cells, grid.size) / 2 <= len(np.unique(grid)) == grid.max() + 1 <= cells


@pytest.mark.parametrize(
    ("method", "least_db"), [("scan", 36), ("hadamard", 28), ("rowcol", 22), ("multiplexed", 22)]
)
def test_each_method_sees_through_the_aperture_and_the_noise(patches, method, least_db):
    cube, optics = patches
    frames = run(cube, optics, "10ke", method=method)
    assert psnr(cube, krism.reconstruct(frames, optics)) > least_db
    assert krism.reconstruct(frames, optics, rank=2).rank == 2


def test_a_scan_undoes_each_wavelengths_own_psf(patches):
    _, optics = patches
    cube = np.random.default_rng(0).random((*optics.shape, optics.bands))
    assert psnr(cube, krism.reconstruct(run(cube, optics, method="scan"), optics)) > 55


def test_a_scan_ignores_hot_pixels(patches):
    cube, optics = patches
    frames, hot = run(cube, optics, "10ke", method="scan"), np.zeros(optics.shape)
    hot[3, 4] = 1
    spoiled = [replace(f, values=f.values + hot, variance=f.variance + 1e30 * hot) for f in frames]
    clean = psnr(cube, krism.reconstruct(frames, optics))
    assert psnr(cube, krism.reconstruct(spoiled, optics)) > clean - 0.5


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_seed_draws_the_patterns(patches, method):
    first, second = (requests_of(method, patches[1], seed=seed)[-1].pattern for seed in (0, 1))
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(("method", "estimator"), [("scan", "wavelet"), ("multiplexed", "direct")])
def test_an_estimator_refuses_a_run_without_its_product(patches, method, estimator):
    frames = run(*patches, method=method, max_frames=3)
    with pytest.raises(InputError, match="needs"):
        krism.reconstruct(frames, patches[1], estimator=estimator)


@pytest.mark.parametrize(("method", "max_frames"), [("hadamard", 2), ("rowcol", 1)])
def test_too_few_frames_are_refused_at_the_start(patches, method, max_frames):
    with pytest.raises(InputError, match="or more"):
        start(method, patches[1], max_frames=max_frames)
