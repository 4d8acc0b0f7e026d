"""The operator against SciPy's convolution, against its own adjoint, and on a cube's factors."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import convolve2d

import krism
from krism import Frame, Optics
from krism.array_bench import ArrayBench
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from krism.model.blur import SpectralInverse
from krism.model.lens import Lens
from krism.model.operator import Operator, predict
from krism.model.stray import corrected, scatter_matrix, scatter_strength


@pytest.fixture(scope="module")
def optics(small_design):
    """Every term is on."""
    tables = small_design.model_dump()
    tables["optics"] |= {"rows": 30, "columns": 44, "bands": 24}
    tables["panel"]["half_waves"] = 1.0
    tables["input_rotator"] |= {"exact_nm": 550.0, "contrast": 30.0}
    known = Calibration.nominal(Design(**tables))
    optics = replace(known, flat=np.array([[1, 0.9], [0.8, 0.7]]), mask_scatter=1.0).optics()
    optics = replace(optics, lens=Lens.centred(optics.shape, 0.8, 0.01))
    assert optics.panel and optics.pupil and optics.leak and optics.spectrum_gain is not None
    return optics


@pytest.fixture(scope="module")
def cube(optics):
    rng = np.random.default_rng(0)
    images = np.kron(rng.random((3, 5, 4)), np.ones((6, 11)))
    spectra = 1.1 + np.cos(np.outer([0, 3, 7], np.linspace(0, 1, optics.bands)))
    return krism.LowRankCube.from_factors(images, spectra, optics.wavelengths_nm)


def frames_of(optics, scene):
    codes = [np.cos(turns * np.linspace(0, 2, optics.samples)) ** 2 for turns in range(4)]
    masks = [np.ones(optics.shape) * (np.arange(44) % period < 6) for period in (6, 9, 12, 22)]
    pairs = [("image", code) for code in codes] + [("spectrum", mask) for mask in masks]
    values = [optics.render(scene, *pair) for pair in pairs]
    return [
        Frame(*pair, x, 1e-8 * x.max() * np.abs(x)) for pair, x in zip(pairs, values, strict=True)
    ]


def test_ideal_parts_give_scipys_convolution():
    rng = np.random.default_rng(0)
    optics = Optics(
        (9, 14), [400, 500, 600], rng.random((5, 3)), rng.random((2, 4, 41)), [400, 600]
    )
    scene, code = rng.random((9, 14, 3)), rng.random(5)
    psfs = [optics.psfs[0], optics.psfs.mean(axis=0), optics.psfs[1]]
    blurred = np.stack([convolve2d(scene[..., b], psfs[b])[2:11, 20:34] for b in range(3)], axis=2)
    blur, mask = optics.spectral_blur, scene[..., 0]
    assert optics.render(scene, "image", code) == pytest.approx(blurred @ blur.T @ code)
    spectrum = blur @ np.tensordot(mask, blurred, axes=2)
    assert optics.render(scene, "spectrum", mask) == pytest.approx(spectrum)


def test_a_code_changes_each_bands_psf_by_its_own_line_spread(optics):
    plain, code = replace(optics, leak=None, lens=None), (np.arange(optics.samples) % 9 < 4) * 1.0
    point = np.zeros((*optics.shape, optics.bands))
    point[15, 22, 20] = 1
    psf = np.tensordot(plain.psf_weights()[20], plain.psfs, axes=1)
    psf = psf + np.outer(psf.sum(axis=1), plain.spread_changes(code)[20])
    expected = convolve2d(point[..., 20], psf * plain.band_weights(code)[20], "same")
    assert plain.render(point, "image", code) == pytest.approx(expected, abs=1e-7 * expected.max())


def test_an_image_that_slides_takes_a_codes_diffraction_with_it(optics):
    code = (np.arange(optics.samples) % 9 < 4) * 1.0
    pupil = replace(optics.pupil, focus_um=np.zeros(optics.bands))
    still, slid = (
        replace(optics, pupil=replace(pupil, shift_px=np.full(optics.bands, px))).spread_changes(
            code
        )
        for px in (0.0, 2.0)
    )
    assert slid[:, 2:] == pytest.approx(still[:, :-2], abs=0.02 * float(np.abs(still).max()))


@pytest.mark.parametrize("state", [{}, {"corrected": True}, {"diffracts": False}])
def test_the_adjoint_is_exact_with_every_term_on(optics, cube, state):
    rng = np.random.default_rng(1)
    for frame in frames_of(optics, cube)[3:6]:
        operator = optics.operator([replace(frame, **state)] * 2)
        values, scene = map(rng.standard_normal, operator.shape)
        assert values @ (operator @ scene) == pytest.approx(scene @ (operator.T @ values), 1e-10)


@pytest.mark.parametrize("border", ["dark", "mirror"])
def test_the_adjoint_is_exact_on_factors(optics, cube, border):
    rng, frames = np.random.default_rng(2), frames_of(optics, cube)[2:6]
    operator, images = Operator(optics, cube.spectra, border), rng.random(cube.images.shape)
    values = [rng.standard_normal(frame.values.shape) for frame in frames]
    rendered = [operator.of(images).render(frame.product, frame) for frame in frames]
    back = np.vdot(images, operator.adjoint(frames, values))
    assert sum(map(np.vdot, rendered, values)) == pytest.approx(back, 1e-10)


def test_factors_the_dense_cube_and_the_bench_in_memory_agree(optics, cube):
    frames, dense = frames_of(optics, cube), cube.to_array(float)
    values = np.concatenate([frame.values.ravel() for frame in frames])
    assert optics.operator(frames) @ dense.ravel() == pytest.approx(values, 1e-6)
    bench = ArrayBench(dense, optics, None, pattern_diffraction=True)
    quick = predict(optics, frames, *optics.lens.applied(cube.images, cube.weighted_spectra))
    for frame, single in zip(frames, quick, strict=True):
        assert getattr(bench, frame.product)(frame.pattern)[0] == pytest.approx(frame.values, 1e-6)
        assert single == pytest.approx(frame.values, abs=3e-4 * frame.values.max())


def test_factors_are_never_multiplied_out():
    rng, bands = np.random.default_rng(0), 400
    nm = np.linspace(400, 700, bands)
    optics = Optics((100, 100), nm, np.eye(bands), rng.random((2, 5, 5)), [400, 700])
    cube = krism.LowRankCube.from_factors(rng.random((2, 100, 100)), rng.random((2, bands)), nm)
    optics.render(cube, "image", np.ones(bands))
    tracemalloc.start()
    optics.render(cube, "spectrum", np.ones(optics.shape))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < np.prod(cube.shape)


def test_corrected_frames_are_those_of_a_bench_without_stray_light(optics, cube):
    raw = frames_of(optics, cube)
    clean = frames_of(replace(optics, leak=None, scatter=None), cube)
    once = corrected(raw, optics)
    for before, after, truth in list(zip(raw, once, clean, strict=True))[1:]:
        left, stray = (np.linalg.norm(frame.values - truth.values) for frame in (after, before))
        assert left < 0.2 * stray
        assert optics.render(cube, after.product, after) == pytest.approx(truth.values)
    assert corrected(once, optics) == once


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_frames_tell_whether_masks_scatter_only_where_nobody_has_said(optics, cube, share):
    def with_share(share):
        return replace(optics, leak=None, scatter=replace(optics.scatter, share=share))

    frames = frames_of(with_share(share), cube)
    assert scatter_strength(frames, with_share(None)) == pytest.approx(share, abs=0.15)
    for told, undone in ((None, share), (0.0, False), (1.0, True)):
        changed = corrected(frames, with_share(told))[-1].values != frames[-1].values
        assert changed.any() == bool(undone)


def test_a_small_masks_scatter_is_a_matrix(optics):
    grey = replace(optics, leak=None, panel=None, psfs=np.ones((1, 1, 1)), psf_nm=[550])
    mask, light = np.zeros(optics.shape), np.ones(optics.shape)
    mask[10:14, 20:24] = 1
    scene = light[..., None] * np.eye(optics.bands)[9]
    sharp = replace(grey, scatter=None).render(scene, "spectrum", mask)
    scattered = grey.render(scene, "spectrum", mask)
    assert scattered.max() < 0.9 * sharp.max()
    assert scatter_matrix(grey, mask, light) @ sharp == pytest.approx(scattered, abs=1e-6)


def test_the_spectral_inverse_is_penalised_least_squares():
    rng = np.random.default_rng(0)
    blur, spectra = rng.random((9, 5)), rng.random((2, 9))
    stacked = np.vstack([blur, 0.3 * np.diff(np.eye(5), axis=0), 0.2 * np.eye(5)])
    expected = np.linalg.lstsq(stacked, np.pad(spectra, ((0, 0), (0, 9))).T)[0].T
    assert SpectralInverse(blur, 0.3**2, 0.2**2)(spectra) == pytest.approx(expected)


def test_bad_input_is_named(optics, cube):
    code = np.ones(optics.samples)
    for arguments, cause in [
        ((cube, "picture", code), "'image' or 'spectrum'"),
        ((cube, "spectrum", code), r"must be \(30, 44\)"),
        ((cube, "image", -code), "0..1"),
        ((np.ones((3, 3, 3)), "image", code), "optics call for"),
    ]:
        with pytest.raises(InputError, match=cause):
            optics.render(*arguments)
    with pytest.raises(InputError, match="one or more"):
        optics.operator([])
