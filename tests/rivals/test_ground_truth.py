"""The reference methods on a bench whose codes diffract, and the paper's experiment with dice."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import krism
from benchmarks.paper import angles_deg, dice
from krism.array_bench import ArrayBench
from krism.instrument.calibration import Calibration
from krism.instrument.exposure import shots_for
from krism.instrument.shots import Shot
from krism.methods import start
from krism.metrics import fit_gain
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.truth import true_calibration


def cube_of(bench, known, method, **arguments):
    shots = shots_for(start(method, known.optics(), **arguments), known, method=method)
    return krism.reconstruct(DirectRig(bench).run(shots, known.drive)[0], known.optics())


@pytest.mark.slow
def test_hadamard_is_right_when_codes_diffract(small_design):
    bench = OpticalBench(small_design, pattern_diffraction=True)
    cube, truth = cube_of(bench, Calibration.nominal(small_design), "hadamard"), bench.scene.cube()
    assert krism.psnr(truth, cube, gain=fit_gain(truth, cube)) > 36
    assert not cube.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "effects"), [(0, ["pattern_diffraction"]), (3, ["basic"])])
def test_six_lanczos_steps_agree_with_hadamard_on_the_dice(small_design, seed, effects):
    bench = OpticalBench(small_design, seed, dice(small_design.optics, seed), realistic=effects)
    known = true_calibration(bench)
    hadamard, lanczos = cube_of(bench, known, "hadamard"), cube_of(bench, known, "lanczos", steps=6)
    assert np.all(angles_deg(hadamard, lanczos) < [8, 8, 8, 20])
    assert not hadamard.warnings


@pytest.mark.slow
def test_a_scan_that_diffraction_spoils_says_so(patches):
    cube, optics = patches
    frames = krism.acquire(
        ArrayBench(cube, optics, pattern_diffraction=True), optics, method="scan"
    )
    found = krism.reconstruct(frames, optics)
    assert krism.psnr(cube, found) < 33
    assert "diffraction" in found.warnings[0]


@pytest.mark.slow
def test_a_scan_under_infrared_allows_for_the_black_panel_and_warns(small_design):
    effects = ["pattern_diffraction", "mask_diffraction", "infrared"]
    bench = OpticalBench(small_design, 2, realistic=effects)
    cube, truth = cube_of(bench, true_calibration(bench), "scan"), bench.scene.cube()
    assert krism.psnr(truth, cube, gain=fit_gain(truth, cube)) > 24
    assert "poor reference" in cube.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("diffracts", [False, True])
def test_frames_tell_whether_codes_diffract_where_the_bench_does_not(patches, diffracts):
    cube, optics = patches
    bench = ArrayBench(cube, optics, pattern_diffraction=diffracts)
    frames = [replace(f, diffracts=None) for f in krism.acquire(bench, optics, method="hadamard")]
    found = krism.reconstruct(frames, optics)
    assert ("pattern_diffraction" in found.provenance) == diffracts
    assert krism.psnr(cube, found) > 28
    if diffracts:
        chosen = krism.reconstruct(frames, optics, spatial="tv")
        assert chosen.provenance["spatial"] == "tv"
        assert krism.psnr(cube, chosen) > 28


@pytest.mark.slow
@pytest.mark.parametrize("diffracts", [False, True])
def test_an_open_spectrum_takes_the_flicker_out_of_hadamards_images(patches, diffracts):
    """So small a field loses much light to diffraction, which must not pass for flicker."""
    cube, optics = patches[0], replace(patches[1], flicker=0.02)
    bench_of = partial(ArrayBench, cube, pattern_diffraction=diffracts)
    frames = krism.acquire(bench_of(optics), optics, method="hadamard")
    assert [frame.product for frame in frames[-2:]] == ["image", "spectrum"]
    steady = krism.acquire(bench_of(patches[1]), patches[1], method="hadamard")
    assert len(steady) == len(frames) - 1
    best = krism.psnr(cube, krism.reconstruct(steady, patches[1]))
    assert krism.psnr(cube, krism.reconstruct(frames, optics)) > best - 0.5
    assert krism.psnr(cube, krism.reconstruct(frames[:-1], optics)) < best - 2


@pytest.mark.parametrize(("method", "estimator"), [("lanczos", "ritz"), ("rowcol", "rowcol")])
@pytest.mark.parametrize("diffracts", [False, True])
def test_the_published_recipes_warn_that_they_ignore_diffraction(
    patches, method, estimator, diffracts
):
    bench = ArrayBench(*patches, pattern_diffraction=diffracts)
    frames = krism.acquire(bench, patches[1], method=method, steps=3)
    found = krism.reconstruct(frames, patches[1], estimator=estimator)
    assert any("diffraction" in warning for warning in found.warnings) == diffracts


def test_a_second_rig_does_not_meet_the_first_ones_moves(small_design):
    bench, known = OpticalBench(small_design), Calibration.nominal(small_design)
    white = np.full(small_design.panel.shape, 255, np.uint8)
    paths = ["image"] * 5 + ["spectrum"] * 5 + ["image"]
    first = DirectRig(bench)
    wanted, *_ = [first.take(Shot(path, white, 0.002), known.drive).counts for path in paths]
    second = DirectRig(bench)
    for _ in range(20):
        counts = second.take(Shot("image", white, 0.002), known.drive).counts
        assert np.corrcoef(counts.ravel(), wanted.ravel())[0, 1] > 0.99


def test_other_estimators_get_only_the_cubes_frames_and_get_them_corrected(small_design):
    known = Calibration.nominal(small_design)
    bands = small_design.optics.bands
    leaky = replace(known, image_leak=np.full(bands, 0.03), spectrum_leak=np.full(bands, 0.03))
    optics, scene = leaky.optics(), dice(small_design.optics, 0)
    taken = krism.acquire(ArrayBench(scene, optics, None), optics, method="rowcol", max_frames=8)
    given = []

    def mine(frames, optics, *, rank=None):
        given.extend(frames)
        return krism.LowRankCube.from_factors(scene[None, ..., 0], scene[:1, 0], np.arange(bands))

    krism.reconstruct([*taken, replace(taken[0], purpose="held-out")], optics, estimator=mine)
    assert len(given) == len(taken)
    for before, after in zip(taken[:2], given, strict=False):
        clean = known.optics().render(scene, before.product, before)
        left, leak = (np.linalg.norm(frame.values - clean) for frame in (after, before))
        assert left < 0.2 * leak
