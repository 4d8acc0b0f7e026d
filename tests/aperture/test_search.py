import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import find_peaks

import krism
from krism.aperture import codes, exact, search
from krism.aperture.codes import Objective
from krism.aperture.exact import Sieve
from krism.errors import InputError


@functools.cache
def every_code(bits):
    """All codes, their least lags and their side-lobe ratios, straight from the definitions."""
    table = np.array(list(itertools.product((0, 1), repeat=bits))[1:])
    lags = [(table[:, lag:] * table[:, : bits - lag]).sum(axis=1) for lag in range(bits)]
    x = np.arange(64 * bits) / (32 * bits)
    psfs = np.abs(table @ np.exp(2j * np.pi * np.outer(range(bits), x)) * np.sinc(x)) ** 2
    ratios = [psf[find_peaks(psf)[0]].max() / psf[0] for psf in psfs]
    return table, np.min(lags, axis=0), np.array(ratios)


def brute_force(bits, bands, objective="invertible", alpha=0.5, min_throughput=0.0):
    table, least_lag, ratio = every_code(bits)
    dft = np.abs(np.fft.fft(table, bits + bands - 1)).min(axis=1)
    scores = {
        "invertible": np.where(least_lag > 0, dft, -np.inf),
        "weighted": alpha * dft + (1 - alpha) * least_lag,
        "compact": np.where(least_lag > 0, alpha * dft - (1 - alpha) * ratio, -np.inf),
    }[objective]
    scores[table.mean(axis=1) < min_throughput] = -np.inf
    winners = table[scores > scores.max() - 1e-10].tolist()
    return scores.max(), max(winners, key=lambda code: (sum(code), code))


GOALS = [
    {},
    {"min_throughput": 0.7},
    {"min_throughput": 1.0},
    {"objective": "weighted"},
    {"objective": "weighted", "alpha": 1.0},
    {"objective": "weighted", "alpha": 0.95, "min_throughput": 0.3},
    {"objective": "compact"},
    {"objective": "compact", "alpha": 0.05},
    {"objective": "compact", "alpha": 1e-6, "min_throughput": 0.6},
]


def assert_matches_brute_force(bits, bands, goal):
    score, code = brute_force(bits, bands, **goal)
    result = search(bits, bands, progress=False, **goal)
    assert result.score == pytest.approx(score, abs=1e-9)
    assert result.code.tolist() == code
    assert result.proven_optimal


@pytest.mark.parametrize("goal", GOALS, ids=str)
@pytest.mark.slow
def test_small_searches_match_brute_force(goal):
    for bits, bands in [(1, 1), (2, 5), (3, 256), (5, 2), (8, 1), (9, 31), (12, 1), (13, 64)]:
        assert_matches_brute_force(bits, bands, goal)


@pytest.mark.parametrize("goal", GOALS, ids=str)
@pytest.mark.slow
def test_the_tables_and_symmetries_of_long_searches_match_brute_force(goal, monkeypatch):
    monkeypatch.setattr(exact, "_INNER_BITS", 4)
    monkeypatch.setattr(exact, "_OUTERS_WORTH_TABLES", 1)
    for bits, bands in [(12, 1), (13, 64)]:
        assert_matches_brute_force(bits, bands, goal)


@pytest.mark.parametrize("name", ["invertible", "compact"])
def test_the_sieve_keeps_a_code_that_only_ties(name):
    objective = Objective(40, 256, name)
    rivals = np.random.default_rng(0).integers(0, 2, (400, 40)).astype(np.int8)
    scores = objective.scores(rivals)
    inner_bits = (np.arange(40) >= 15) & (np.arange(40) < 25)
    for index in np.argsort(scores)[-5:]:
        code = rivals[index]
        sieve = Sieve(objective, code[None] * inner_bits)
        sieve.raise_tables(scores[index])
        outer = code[None] * ~inner_bits
        assert sieve.survivors(outer, scores[index]).tolist() == [code.tolist()]
        assert len(sieve.survivors(outer, scores[index] + 0.3)) == 0


@pytest.mark.parametrize(
    ("bits", "optimum"), [(12, 0.99633), (16, 1.18351), (24, 1.57799), (32, 1.85571)]
)
@pytest.mark.slow
def test_known_optima(bits, optimum):
    result = krism.aperture.search(bits, 256, progress=False)
    assert np.abs(np.fft.fft(result.code, bits + 255)).min() == pytest.approx(optimum, abs=5e-6)
    assert result.min_dft == pytest.approx(optimum, abs=5e-6)
    assert np.correlate(result.code, result.code, "full").min() == 1


def test_more_frequencies_than_the_sieve_tries():
    assert_matches_brute_force(10, 3000, {})


@pytest.mark.parametrize("bits", [48, 64, 128])
def test_a_search_of_hours_is_refused(bits):
    with pytest.raises(InputError, match=r"would take about .* (hours|days|years).*heuristic"):
        search(bits, 256)


def test_a_search_that_proves_slow_is_refused(monkeypatch):
    # By this clock, each job takes a second.
    monkeypatch.setattr(exact, "time", SimpleNamespace(process_time=itertools.count().__next__))
    with pytest.raises(InputError, match="would take about"):
        search(24, 64, time_budget_s=20, progress=False)


@pytest.mark.parametrize(
    "goal", [{}, {"min_throughput": 0.7}, {"objective": "compact", "alpha": 0.1}], ids=str
)
@pytest.mark.slow
def test_the_heuristic_finds_small_optima_but_does_not_claim_them(goal):
    result = search(13, 64, heuristic=True, rounds=1, progress=False, **goal)
    assert result.score == pytest.approx(brute_force(13, 64, **goal)[0])
    assert not result.proven_optimal
    assert "not proven optimal" in repr(result)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_the_heuristic_takes_the_shortest_codes(bits):
    assert search(bits, 8, heuristic=True, rounds=1, progress=False).code.tolist() == [1] * bits


@pytest.mark.slow
def test_a_timed_heuristic_search_can_be_repeated_and_beats_chance():
    timed = search(128, 256, heuristic=True, seed=3, time_budget_s=1e-3, progress=False)
    again, other = (
        search(128, 256, heuristic=True, seed=seed, rounds=timed.rounds, progress=False)
        for seed in (3, 4)
    )
    assert np.array_equal(timed.code, again.code)
    assert not np.array_equal(timed.code, other.code)
    assert np.correlate(timed.code, timed.code, "full").min() == 1
    by_chance = codes.min_dft(np.random.default_rng(0).integers(0, 2, (5000, 128)), 256).max()
    assert timed.min_dft > 1.5 * by_chance


@pytest.mark.parametrize(
    "arguments",
    [
        {"bits": 0},
        {"bits": 129, "heuristic": True},
        {"bits": 8.5},
        {"bits": None},
        {"bands": -1},
        {"objective": "best"},
        {"alpha": 0},
        {"alpha": float("nan")},
        {"min_throughput": 60},
        {"time_budget_s": 0},
        {"rounds": 3},
        {"heuristic": True, "seed": -1},
        {"heuristic": True, "time_budget_s": float("inf")},
    ],
    ids=str,
)
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        search(**{"bits": 8, "bands": 16, **arguments})


def test_an_m_sequence_is_flat_under_circular_convolution():
    assert np.abs(np.fft.fft(codes.m_sequence(31, 256)))[1:] == pytest.approx(np.sqrt(8))
    assert [len(codes.m_sequence(bits, 64)) for bits in (1, 20, 32)] == [1, 20, 32]


def test_plain_apertures_have_the_side_lobe_of_a_sinc():
    for code in (codes.slit(32), codes.open_aperture(32)):
        assert codes.side_lobe_ratio(code) == pytest.approx(0.0472, abs=1e-4)
