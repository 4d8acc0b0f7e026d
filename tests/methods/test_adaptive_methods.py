from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import krism
from krism.methods import start
from krism.methods.signed import signed_products
from krism.model.frames import Frame


def drive(requests, bench, alter=lambda frame: frame):
    """The requests and the frames of a run, with `alter` standing for the instrument's faults."""
    asked, frames = [], []
    try:
        request = next(requests)
        while True:
            values, variance = getattr(bench, request.product)(request.pattern)
            frame = Frame(
                request.product, request.pattern, values, variance, request.group, request.weight
            )
            asked.append(request)
            frames.append(alter(frame))
            request = requests.send(frames[-1])
    except StopIteration:
        return asked, frames


def switches(frames):
    return sum(before.product != after.product for before, after in pairwise(frames))


def test_six_steps_are_the_papers_22_frames_and_bidiagonalise_the_scene(bench_of_rank):
    bench = bench_of_rank(10)
    frames = krism.acquire(bench, bench.optics, steps=6)
    assert len(frames) == 22
    assert np.all(frames[0].pattern == 1)
    vectors = [product.vector.ravel() for product in signed_products(frames)]
    masks, codes = (np.array([v / np.linalg.norm(v) for v in vectors[i::2]]) for i in (0, 1))
    np.testing.assert_allclose(masks @ masks.T, np.eye(6), atol=1e-9)
    np.testing.assert_allclose(codes @ codes.T, np.eye(6), atol=1e-9)
    core = masks @ bench.cube.reshape(-1, bench.optics.bands) @ codes.T
    np.testing.assert_allclose(np.triu(core, 1) + np.tril(core, -2), 0, atol=1e-8)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_scene_of_low_rank_ends_one_spectrum_after_its_last_component(bench_of_rank, rank, noise):
    bench = bench_of_rank(rank, noise)
    assert len(signed_products(krism.acquire(bench, bench.optics, steps=9))) == 2 * rank + 1


def test_a_dark_scene_ends_at_once(bench_on):
    bench = bench_on(np.zeros((6, 5, 8)))
    assert len(krism.acquire(bench, bench.optics, method="lanczos")) == 2
    assert len(krism.acquire(bench, bench.optics)) == 1


def test_colours_of_equal_brightness_are_still_found(bench_on):
    cube = np.zeros((8, 8, 4))
    cube[:4, :, :2] = cube[4:, :, 2:] = 1
    bench = bench_on(cube)
    result = krism.reconstruct(krism.acquire(bench, bench.optics), bench.optics)
    np.testing.assert_allclose(result.to_array(), cube, atol=1e-5)


def test_a_noisy_run_spends_its_last_frames_on_single_images(bench_of_rank):
    bench = bench_of_rank(10, noise=1e-2)
    frames = krism.acquire(bench, bench.optics, method="lanczos")
    assert len(frames) == 22
    assert {(frame.product, frame.weight) for frame in frames[-6:]} == {("image", 1.0)}
    assert len({frame.group for frame in frames[-6:]}) == 6


def test_the_default_switches_the_path_twice(bench_of_rank):
    bench = bench_of_rank(10, noise=1e-2)
    frames = krism.acquire(bench, bench.optics)
    assert [frame.purpose for frame in frames] == 22 * ["cube"] + 4 * ["held-out"]
    assert switches(frames) == 2
    assert switches(krism.acquire(bench, bench.optics, method="lanczos")) >= 7


def test_a_hot_pixel_does_not_steer_the_masks(bench_of_rank):
    def with_hot_pixel(frame):
        if frame.product == "image":
            frame.values[3, 4], frame.variance[3, 4] = 1e4, 1e30
        return frame

    bench = bench_of_rank(5, noise=1e-4)
    _, frames = drive(start("lanczos", bench.optics, steps=2), bench, with_hot_pixel)
    assert frames[2].pattern[3, 4] < 0.1
    assert np.sum(frames[2].pattern > 0.3) > 5


def test_codes_are_orthogonal_to_what_was_really_shown(bench_of_rank):
    def halved_at_the_blue_end(frame):
        dimming = np.linspace(0.5, 1, frame.pattern.shape[-1])
        return replace(frame, pattern=frame.pattern * dimming) if frame.group == 1 else frame

    bench = bench_of_rank(5)
    _, frames = drive(start("lanczos", bench.optics, steps=2), bench, halved_at_the_blue_end)
    _, first, _, second = signed_products(frames)
    assert abs(first.vector @ second.vector) < 1e-12


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    method=st.sampled_from(["lanczos", "block"]),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9), st.integers(1, 30)),
    rank=st.integers(0, 7),
    noise=st.sampled_from([0, 1e-3, 0.3]),
    max_frames=st.integers(2, 30),
    offset=st.sampled_from([0, 0.2]),
)
@pytest.mark.slow
def test_any_run_keeps_its_budget_ends_whole_and_repeats(
    bench_of_rank, method, shape, rank, noise, max_frames, offset
):
    def run():
        bench = bench_of_rank(rank, noise, shape=shape)
        return drive(start(method, bench.optics, max_frames=max_frames, offset=offset), bench)[0]

    asked = run()
    assert 1 <= len(asked) <= max_frames
    assert asked[-1].parts_left == 0
    for before, after in pairwise(asked):
        assert (before.group == after.group) == (before.parts_left > 0)
        assert before.then in (after.product, None) or before.parts_left == 0
        assert before.then_pattern is None or np.array_equal(before.then_pattern, after.pattern)
        assert before.then_pattern is not None or before.parts_left == 0
    assert all(request.pattern.min() >= offset - 1e-9 for request in asked[2:])
    for first, second in zip(asked, run(), strict=True):
        np.testing.assert_array_equal(first.pattern, second.pattern)


@pytest.mark.parametrize("method", ["lanczos", "block"])
def test_each_request_announces_the_next_path(bench_of_rank, method):
    bench = bench_of_rank(10, noise=1e-2)
    asked, _ = drive(start(method, bench.optics), bench)
    # The last may announce the image with which an instrument checks the scene.
    last = "image" if method == "block" else None
    assert [request.then for request in asked] == [*(r.product for r in asked[1:]), last]
