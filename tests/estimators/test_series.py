import json
from dataclasses import replace

import numpy as np
import pytest

import krism
from krism.array_bench import ArrayBench
from krism.errors import InputError
from krism.instrument.exposure import shots_for
from krism.methods import carried_over
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from sim_iocs.builtin_scenes import load_scene
from sim_iocs.direct import DirectRig
from sim_iocs.truth import true_calibration


def take(cube, optics, **arguments):
    frames = krism.acquire(ArrayBench(cube, optics, seed=1), optics, **arguments)
    return frames, krism.reconstruct(frames, optics)


@pytest.mark.slow
def test_twelve_frames_follow_a_scene_that_moves(run):
    cube, optics, _, result = run
    for step in (1, 2, 3):
        moved = np.roll(cube, (3 * step, 5 * step), axis=(0, 1))
        frames, result = take(moved, optics, max_frames=12, start=result)
        assert len(frames) == 12
    fresh, cold = (krism.psnr(moved, take(moved, optics, max_frames=n)[1]) for n in (22, 12))
    assert krism.psnr(moved, result) > max(fresh - 1.5, cold + 0.5)


@pytest.mark.slow
def test_a_new_material_gets_a_full_run(run):
    cube, optics, _, earlier = run
    cube = cube.copy()
    cube[10:18, 10:18] = 0.3 * (1 + 0.8 * np.sin(np.linspace(0, 12, optics.bands)))
    frames, result = take(cube, optics, max_frames=12, start=earlier)
    assert len(frames) == 28
    assert krism.psnr(cube, result) > krism.psnr(cube, take(cube, optics)[1]) - 1


@pytest.mark.slow
def test_a_faint_fault_in_a_following_run_does_not_become_a_strong_component(run):
    cube, optics = run[0], replace(run[1], flicker=0.005)
    bench = ArrayBench(cube, optics, pattern_diffraction=True)
    earlier = krism.reconstruct(krism.acquire(bench, optics), optics)
    frames = krism.acquire(bench, optics, start=earlier)[:12]
    clean = krism.reconstruct(frames, optics)
    stripes, rng = np.sin(np.arange(optics.shape[0]) / 3)[:, None], np.random.default_rng(0)
    frames[:11] = [
        replace(f, values=f.values + 0.3 * rng.normal() * stripes * np.sqrt(f.variance.mean()))
        for f in frames[:11]
    ]
    assert krism.psnr(cube, krism.reconstruct(frames, optics)) > krism.psnr(cube, clean) - 1


@pytest.mark.slow
def test_what_is_carried_over_survives_json(run):
    cube, optics, _, earlier = run
    stored = json.loads(json.dumps(carried_over(earlier)))
    direct, again = (take(cube, optics, start=start)[1] for start in (earlier, stored))
    np.testing.assert_array_equal(direct.to_array(), again.to_array())


def test_a_wrong_start_is_refused_before_any_frame(run):
    cube, optics, _, earlier = run
    bench = ArrayBench(cube, optics)
    for start, cause in (
        (cube, "an earlier cube"),
        ({"spectra": 1}, "an earlier cube"),
        (replace(earlier, wavelengths_nm=earlier.wavelengths_nm + 50), "the bands of"),
        (replace(earlier, units="reflectance"), "reflectance"),
    ):
        with pytest.raises(InputError, match=cause):
            krism.acquire(bench, optics, start=start)
    assert bench.frames == 0


@pytest.mark.slow
def test_a_series_on_real_parts_gets_short_and_still_notices_a_new_material():
    design = load_profile("sim-small").design
    first, with_speck = (load_scene(f"{kind}:8", design.optics) for kind in ("smooth", "speck"))
    slid = replace(first, images=np.roll(first.images, (5, 9), axis=(1, 2)))
    tilted = replace(first, spectra=first.spectra * np.linspace(0.87, 0.93, design.optics.bands))
    rig = DirectRig(OpticalBench(design, scene=first, realistic="basic"))
    calibration = true_calibration(rig.bench)
    optics, cube, counts = calibration.optics(), None, []
    for scene in (first, slid, tilted, with_speck):
        rig.bench.set_scene(scene)
        shots = shots_for(
            krism.methods.start("block", optics, start=cube), calibration, method="block"
        )
        frames, _ = rig.run(shots, calibration.drive)
        frames[0] = replace(frames[0], start=None if cube is None else carried_over(cube))
        cube = krism.reconstruct(frames, optics)
        counts.append([sum(f.purpose == one for f in frames) for one in ("cube", "held-out")])
    assert counts[:3] == [[22, 4], [12, 3], [12, 3]]
    (speck,) = with_speck.features.values()
    assert krism.sam(with_speck.cube()[speck].mean(0), cube.to_array()[speck].mean(0)) < 5
