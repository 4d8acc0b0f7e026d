from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import krism
from krism.array_bench import ArrayBench


def test_the_error_bars_hold_the_true_values(run):
    cube, _, _, result = run
    errors = result.to_array() - cube
    deviations = np.stack([result.band_std(nm) for nm in result.wavelengths_nm], axis=2)
    assert 1 / 1.5 < result.estimated_rmse / np.sqrt(np.mean(errors**2)) < 1.5
    assert np.sqrt(np.mean(deviations**2)) == pytest.approx(result.estimated_rmse, rel=1e-3)
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * deviations) < 0.98
    unsure = deviations > np.median(deviations)
    assert np.mean(errors[unsure] ** 2) > 1.5 * np.mean(errors[~unsure] ** 2)
    assert not result.unexplained.any()


@pytest.mark.slow
def test_the_error_bars_widen_near_an_open_border(patchwork, optics_for, padded_bench):
    cube = patchwork(96, 104)
    seen = cube[16:-16, 16:-16]
    optics = replace(optics_for(seen), pupil=None)
    frames = krism.acquire(padded_bench(cube, optics, camera="60dB", crop=16), optics)
    result = krism.reconstruct(frames, optics, border="open")
    errors, deviations = (
        (result.to_array() - seen)[..., 16],
        result.band_std(optics.wavelengths_nm[16]),
    )
    for part in (np.s_[:, [0, 1, -2, -1]], np.s_[16:-16, 16:-16]):
        assert 0.4 < np.sqrt(np.mean(deviations[part] ** 2) / np.mean(errors[part] ** 2)) < 2.5
    assert deviations[:, [0, -1]].mean() > 2 * deviations[16:-16, 16:-16].mean()


@pytest.mark.slow
def test_a_small_foreign_object_is_flagged_and_gets_a_frame(patchwork, optics_for):
    cube, spot = patchwork(72, 72), np.s_[30:33, 40:43]
    cube[spot] = 0.3 * (1 + 0.8 * np.sin(np.linspace(0, 9, cube.shape[2])))
    optics = optics_for(cube)
    frames = krism.acquire(ArrayBench(cube, optics), optics)
    result = krism.reconstruct(frames, optics)
    (mask,) = (frame.pattern for frame in frames if frame.purpose == "aimed")
    assert mask[31, 41] == 1 and np.mean(mask > 0.5) < 0.02
    assert result.unexplained[31, 41]
    assert result.unexplained.mean() < 0.02
    assert krism.sam(cube[31, 41], result.spectrum(31, 41, 1)) < 10


@pytest.mark.parametrize("fields", [1, 4])
@pytest.mark.slow
def test_noise_that_frames_share_makes_no_component(run, fields):
    cube, optics, frames, independent = run
    exact = ArrayBench(cube, optics, None)
    noise = np.random.default_rng(0).standard_normal((fields, *optics.shape))
    shared = [
        replace(f, values=exact.image(f.pattern)[0] + noise[i % fields] * np.sqrt(f.variance))
        if f.product == "image"
        else f
        for i, f in enumerate(frames)
    ]
    result = krism.reconstruct(shared, optics)
    # Noise that n frames share no longer averages out over them.
    assert krism.psnr(cube, result) > krism.psnr(cube, independent) - 10 * np.log10(14 / fields)
    noisy = result.singular_values[result.component_snr_db < 0]
    assert np.all(noisy < 0.03 * result.singular_values[0])


@pytest.mark.slow
def test_a_scene_that_shifts_between_images_is_reported(run):
    cube, optics, frames, _ = run
    moved = ArrayBench(np.roll(cube, 1, axis=1), optics)
    later = [replace(f, values=getattr(moved, f.product)(f.pattern)[0]) for f in frames[8:]]
    result = krism.reconstruct([*frames[:8], *later], optics)
    assert any("keep the scene still" in warning for warning in result.warnings)


@pytest.fixture
def soft_scene(patchwork, optics_for):
    cube = 0.5 + ndimage.gaussian_filter(patchwork(80, 96), (1, 1, 0))
    return cube, optics_for(cube)


@pytest.mark.slow
@pytest.mark.parametrize("diffracts", [False, True])
def test_pixel_gains_that_were_not_calibrated_are_measured(soft_scene, diffracts):
    cube, optics = soft_scene
    frames = krism.acquire(ArrayBench(cube, optics, pattern_diffraction=diffracts), optics)
    gains = 1 + 0.015 * np.random.default_rng(0).standard_normal(optics.shape)
    frames = [replace(f, values=f.values * gains) if f.product == "image" else f for f in frames]
    result = krism.reconstruct(frames, optics)
    assert result.provenance["pixel_gain_rms"] == pytest.approx(0.015, rel=0.3)
    assert "calibrate the sensor" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("diffracts", [False, True])
def test_the_scenes_own_grain_is_not_taken_for_pixel_gains(soft_scene, diffracts):
    cube, optics = soft_scene
    grain = np.random.default_rng(0).standard_normal(optics.shape)
    # It lies along the rows, where the blur passes least.
    grain = ndimage.gaussian_filter1d(np.diff(grain, append=0), 1, axis=0)
    cube = cube * (1 + 0.1 * grain[..., None])
    frames = krism.acquire(ArrayBench(cube, optics, pattern_diffraction=diffracts), optics)
    result = krism.reconstruct(frames, optics)
    assert result.provenance["pixel_gain_rms"] == 0
    assert not result.warnings


@pytest.mark.slow
def test_images_that_repeat_a_code_under_flicker_do_no_harm(run):
    cube, optics = run[0], replace(run[1], flicker=0.005)
    bench = ArrayBench(cube, optics, pattern_diffraction=True)
    frames = krism.acquire(bench, optics)
    usual_db = krism.psnr(cube, krism.reconstruct(frames, optics))
    for frame in frames[1:4]:
        # Two such images differ by little but the lamp's flicker.
        code = frame.pattern.copy()
        code[np.argmax(code)] -= 1 / 255
        values, variance = bench.image(code)
        frames.append(replace(frame, pattern=code, values=values, variance=variance))
        assert krism.psnr(cube, krism.reconstruct(frames, optics)) > usual_db - 0.5
