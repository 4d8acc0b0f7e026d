import json
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import krism
from krism.errors import InputError
from krism.methods import method_name, start
from krism.methods.lanczos import lanczos
from krism.methods.signed import measure_signed
from krism.methods.spec import RunSpec


def endless_pairs(optics):
    for group in count():
        yield from measure_signed("image", np.linspace(-1, 1, optics.samples), group=group)


def counted(bench):
    """The bench, with the number of its exposures so far as `frames`."""

    def counting(product):
        def expose(pattern):
            wrapped.frames += 1
            return getattr(bench, product)(pattern)

        return expose

    wrapped = SimpleNamespace(image=counting("image"), spectrum=counting("spectrum"), frames=0)
    wrapped.optics = bench.optics
    return wrapped


def test_max_frames_holds_a_users_method_to_whole_products(bench_of_rank):
    bench = bench_of_rank(2)
    frames = krism.acquire(bench, bench.optics, method=endless_pairs, max_frames=7)
    assert [frame.group for frame in frames] == [0, 0, 1, 1, 2, 2]
    assert frames[0].method.endswith(":endless_pairs")
    cube = krism.reconstruct(frames, bench.optics)
    assert cube.provenance["estimator"] == "gaussian"
    assert "max_frames=7 ended the run after 6 frames" in cube.warnings[0]


@pytest.mark.parametrize(("budget_s", "frames"), [(9.5, 8), (10, 10), (0.1, 4)])
def test_a_time_budget_stops_before_the_product_that_would_pass_it(bench_of_rank, budget_s, frames):
    bench = counted(bench_of_rank(2))
    taken = krism.acquire(
        bench,
        bench.optics,
        method=endless_pairs,
        time_budget_s=budget_s,
        clock=lambda: bench.frames,
    )
    assert len(taken) == frames
    assert f"ended the run after {frames} frames" in taken[-1].warnings[0]


def test_the_default_method_is_planned_for_the_frames_that_a_time_budget_allows(bench_of_rank):
    bench = counted(bench_of_rank(4))
    frames = krism.acquire(bench, bench.optics, time_budget_s=13.5, clock=lambda: bench.frames)
    assert (frames[0].method, bench.frames) == ("block", 13)
    assert sum(frame.product == "spectrum" for frame in frames) > 1
    assert "left room for 12 of the" in frames[-1].warnings[0]


def test_repeats_are_averaged_and_do_not_count_as_frames(bench_of_rank):
    bench, noise = counted(bench_of_rank(3)), np.random.default_rng(0)
    noisy = SimpleNamespace(
        image=lambda code: (noise.normal(bench.image(code)[0], 0.5), 0.25), spectrum=bench.spectrum
    )
    frames = krism.acquire(noisy, bench.optics, max_frames=6, average=4)
    assert (len(frames), bench.frames) == (6, 24)
    image = frames[1]
    assert image.variance == pytest.approx(0.25 / 4)
    assert np.std(image.values - bench.image(image.pattern)[0]) == pytest.approx(0.25, rel=0.15)


@pytest.mark.parametrize("box", [(2, 9, 3, 12), (0, 10, 5, 6), (4, 5, 4, 5)])
def test_a_region_has_the_masks_and_is_the_cube(bench_of_rank, box):
    bench, inside = bench_of_rank(3), np.s_[box[0] : box[1], box[2] : box[3]]
    frames = krism.acquire(bench, bench.optics, region=inside)
    for mask in (frame.pattern for frame in frames if frame.product == "spectrum"):
        assert mask[inside].sum() == pytest.approx(mask.sum())
    cube = krism.reconstruct(frames, bench.optics)
    assert cube.provenance["region"] == list(box)
    assert krism.psnr(bench.cube[inside], cube) > 30


def test_a_method_that_declares_an_option_is_given_it_and_the_run_leaves_it(bench_of_rank):
    bench, given = counted(bench_of_rank(2)), {}

    def mine(optics, *, tolerance, average, region, filter):
        given.update(tolerance=tolerance, average=average, region=region, filter=filter)
        yield krism.Request("spectrum", np.ones(optics.shape))

    options = {"tolerance": 7, "average": "median", "region": "left", "filter": 3}
    (frame,) = krism.acquire(bench, bench.optics, method=mine, **options)
    assert (given, bench.frames, frame.region) == (options, 1, None)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 3, "seed": 0, "offset": 0.1, "exposure_s": 0.01, "filter": "670"},
        {"region": np.s_[2:9, :4], "average": np.int64(2), "total_exposure_s": 1},
        {"max_frames": 9, "time_budget_s": 3, "max_open_s": 0.5},
    ],
)
def test_a_spec_comes_back_from_its_stored_form(options):
    spec = RunSpec.of(**options)
    assert RunSpec.stored(json.loads(json.dumps(spec.header()))) == spec


def test_a_method_has_one_name_however_it_is_given():
    ways = ["lanczos", lanczos, "krism.methods.lanczos:lanczos"]
    assert {method_name(way) for way in ways} == {"lanczos"}


def asking_for(request):
    def method(optics):
        yield request

    return method


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("lancsoz", {}, r"unknown method 'lancsoz' \(did you mean lanczos"),
        ("block", {"max_frame": 10}, "did you mean max_frames"),
        ("block", {"max_frames": 1_000_000}, "from 1 to 10000"),
        ("block", {"average": 0}, "average must be"),
        ("block", {"tolerance": 5}, "tolerance must be a share"),
        ("scan", {"tolerance": 0.1}, "method scan: .* 'tolerance'"),
        ("block", {"region": (4, 4, 0, 2)}, "R0 < R1"),
        ("block", {"region": (0, 4, 0, 2000)}, "within the field"),
        ("no_such_module:method", {}, "cannot load"),
        ("lanczos", {"steps": 0}, "steps must be"),
        ("lanczos", {"steps": 2.5}, "steps must be"),
        ("lanczos", {"max_frames": 1}, "max_frames"),
        ("lanczos", {"time_budget_s": float("nan")}, "time_budget_s"),
        ("lanczos", {"offset": 1.5}, "offset"),
        ("lanczos", {"ofset": 0.1}, "its options are steps, max_frames, offset"),
        (endless_pairs, {"max_frames": 1}, "max_frames of 2"),
        (lambda optics: [], {}, "not a generator"),
        (asking_for("image"), {}, "yield a krism.Request"),
        (asking_for(krism.Request("image", np.ones(3))), {}, "shape"),
        (asking_for(krism.Request("image", np.full(24, np.nan))), {}, "outside 0..1"),
    ],
)
def test_a_wrong_start_is_refused_before_any_frame(bench_of_rank, method, arguments, cause):
    with pytest.raises(InputError, match=cause):
        start(method, bench_of_rank(1).optics, **arguments)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (np.ones(24), "values, variance"),
        ((np.ones(23), np.ones(23)), "shapes"),
        ((np.full(24, np.nan), np.ones(24)), "NaN"),
        ((np.ones(24), -np.ones(24)), "negative"),
    ],
)
def test_a_wrong_answer_from_the_bench_is_named(bench_of_rank, answer, cause):
    bench = SimpleNamespace(image=lambda code: answer, spectrum=lambda mask: answer)
    with pytest.raises(InputError, match=cause):
        krism.acquire(bench, bench_of_rank(1).optics)


def test_a_bench_may_reuse_its_buffers(bench_of_rank):
    bench, buffer = bench_of_rank(4), np.empty(24)

    def spectrum(mask):
        buffer[:] = bench.spectrum(mask)[0]
        mask[:] = 0
        return buffer, 0.0

    frames = krism.acquire(SimpleNamespace(image=bench.image, spectrum=spectrum), bench.optics)
    assert np.all(frames[0].pattern == 1)
    np.testing.assert_allclose(frames[0].values, bench.cube.sum(axis=(0, 1)))
