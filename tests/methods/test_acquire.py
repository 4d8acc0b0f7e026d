from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import krism
from krism.errors import InputError
from krism.methods import method_name, start
from krism.methods.lanczos import lanczos
from krism.methods.signed import measure_signed


def endless_pairs(optics):
    for group in count():
        yield from measure_signed("image", np.linspace(-1, 1, optics.samples), group=group)


def test_max_frames_holds_a_users_method_to_whole_products(bench_of_rank):
    bench = bench_of_rank(2)
    frames = krism.acquire(bench, bench.optics, method=endless_pairs, max_frames=7)
    assert [frame.group for frame in frames] == [0, 0, 1, 1, 2, 2]
    assert frames[0].method.endswith(":endless_pairs")
    assert krism.reconstruct(frames, bench.optics).provenance["estimator"] == "gaussian"


@pytest.mark.parametrize(("budget_s", "frames"), [(9.5, 8), (10, 10), (0.1, 4)])
def test_a_time_budget_stops_before_the_product_that_would_pass_it(bench_of_rank, budget_s, frames):
    bench, exposures = bench_of_rank(2), []
    slow = SimpleNamespace(
        image=lambda code: exposures.append(code) or bench.image(code), spectrum=bench.spectrum
    )
    taken = krism.acquire(
        slow, bench.optics, method=endless_pairs, time_budget_s=budget_s, clock=exposures.__len__
    )
    assert len(taken) == frames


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
        ("lancsoz", {}, "unknown method 'lancsoz'"),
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
