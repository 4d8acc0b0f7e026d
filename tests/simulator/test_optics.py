"""The frames against Fourier optics, geometry and the conservation of light."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from krism.instrument.calibration import design_response
from krism.instrument.design import Design
from krism.instrument.reduction import Reducer
from sim_iocs.hidden import HiddenErrors
from sim_iocs.image_plane import BlurredScene, Pupil, SharpScene
from sim_iocs.scenes import scene_from_cube


def relative_error(measured, expected):
    gain = np.vdot(measured, expected) / np.vdot(expected, expected)
    return np.linalg.norm(measured - gain * expected) / np.linalg.norm(measured)


def without_ghost(design):
    tables = design.model_dump()
    for rotator in ("input_rotator", "output_rotator"):
        tables[rotator]["contrast"] = 1e9
    return Design(**tables)


def blurred_band_by_band(cube, blur):
    psfs = blur.down[:, :, None] * blur.across[:, None, :]
    bands = [signal.fftconvolve(cube[..., b], psf, mode="same") for b, psf in enumerate(psfs)]
    return np.stack(bands, axis=-1)


@pytest.mark.parametrize("bands", [2, 9, 64])
@pytest.mark.slow
def test_the_compact_blurred_scene_equals_a_linear_convolution_of_each_band(small_design, bands):
    optics, rng = small_design.optics, np.random.default_rng(bands)
    scene = scene_from_cube(rng.random((112, 120, bands)) ** 4, None, optics, stretch=True)
    blur = Pupil(small_design, HiddenErrors.draw(small_design, 1), optics.wavelengths_nm).spreads
    expected = blurred_band_by_band(scene.cube(), blur)
    compact = BlurredScene(scene, blur)

    for band, weights in enumerate(np.eye(optics.bands)):
        error = compact.image(weights) - expected[..., band]
        assert np.linalg.norm(error) < 5e-4 * np.linalg.norm(expected[..., band])
    mask, weights = rng.random((112, 120)), rng.random(optics.bands)
    assert compact.spectrum(mask) == pytest.approx(np.tensordot(mask, expected, 2), rel=5e-4)
    if (sharp := SharpScene(scene, blur)).whole:
        assert sharp.image(weights, blur.across) == pytest.approx(expected @ weights, rel=3e-4)


@pytest.mark.parametrize("line_nm", [488, 670])
def test_a_pinhole_shows_the_fraunhofer_pattern_of_the_aperture(lab, quiet_design, blocks, line_nm):
    optics = quiet_design.optics
    light = lab(quiet_design, scene=blocks).light(
        "image", exposure_s=0.01, target="pinhole", filter=str(line_nm)
    )
    across = light[quiet_design.field].sum(axis=0)

    x_um = ((np.arange(120 * 16) + 0.5) / 16 - 60.5) * quiet_design.camera.pixel_um
    per_bit = x_um * optics.bit_width_um / (line_nm * optics.focal_length_mm)
    field = np.polyval(optics.code_bits, np.exp(2j * np.pi * per_bit)) * np.sinc(per_bit)
    assert relative_error(across, (np.abs(field) ** 2).reshape(120, 16).sum(axis=1)) < 0.01


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow
def test_a_narrow_line_draws_the_aperture_where_its_wavelength_falls(
    lab, quiet_design, blocks, seed
):
    bench = lab(quiet_design, seed, blocks)
    light = bench.light("spectrum", exposure_s=0.02, target="white", filter="514.5")
    errors, optics = bench.bench.errors, quiet_design.optics
    bit_nm = optics.bit_width_um / optics.dispersion_um_per_nm / errors.dispersion_ratio
    centres_nm = 514.5 + (np.arange(16) - 7.5) * bit_nm

    def seen_at(height):
        points = bench.truth.rainbow_to_camera([(height, nm) for nm in centres_nm])
        return ndimage.map_coordinates(light, points.T, order=1) / np.quantile(light, 0.99)

    bits = optics.code_bits[::-1] if errors.aperture_reversed else optics.code_bits
    for height in (-0.45, 0, 0.45):
        assert seen_at(height) == pytest.approx(bits, abs=0.1)
    assert seen_at(0.54).max() < 0.01


def test_the_rainbow_of_seed_zero_lies_where_the_grating_equation_puts_it(
    lab, quiet_design, blocks
):
    light = lab(without_ghost(quiet_design), scene=blocks).light(
        "spectrum", exposure_s=0.02, target="white", filter="632.8"
    )
    row, column = ndimage.center_of_mass(light)
    code_offset_um = (np.flatnonzero(quiet_design.optics.code_bits).mean() - 7.5) * 60
    assert row == pytest.approx(63.5, abs=0.01)
    assert column == pytest.approx(127.5 + ((632.8 - 550) * 8 + code_offset_um) / 15, abs=0.05)


def test_both_paths_carry_the_same_light_weighted_by_the_response(lab, quiet_design):
    def totals(spectrum):
        bench = lab(quiet_design, scene=np.ones((40, 40, 1)) * spectrum)
        return [bench.light(path, exposure_s=5e-4) for path in ("image", "spectrum")]

    image, rainbow = totals(np.ones(64))
    assert rainbow.sum() == pytest.approx(image.sum(), rel=1e-3)

    two_lines = np.zeros(64)
    two_lines[[4, 42]] = 1
    columns = totals(two_lines)[1][20:40].sum(axis=0)
    blue, red = design_response(quiet_design.optics.wavelengths_nm[[4, 42]])
    assert columns[:105].sum() / columns[105:].sum() == pytest.approx(blue / red, rel=0.01)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_reduced_frames_obey_the_true_optics(lab, quiet_design, blocks, seed):
    """One gain fits both products, under patterns with detail down to a sample."""
    bench = lab(without_ghost(quiet_design), seed, blocks)
    optics, reducer, rng = bench.truth.optics(), Reducer(bench.truth), np.random.default_rng(0)
    blur = Pupil(bench.design, bench.bench.errors, optics.wavelengths_nm).spreads
    scene = blurred_band_by_band(bench.bench.scene.cube(), blur) @ optics.spectral_blur.T

    gains = []
    for product in ("image", "spectrum"):
        levels = reducer.levels(product, rng.random(optics.pattern_shape(product)))
        shown = reducer.shown(product, levels)
        expected = scene @ shown if product == "image" else np.tensordot(shown, scene, 2)
        values = reducer.reduce(product, bench.take(product, levels).counts, 0.001)[0]
        assert relative_error(values, expected) < 0.003
        gains.append(values.sum() / expected.sum())
    assert gains[0] == pytest.approx(gains[1], rel=0.003)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
@pytest.mark.slow
def test_the_aux_camera_sees_the_image_through_the_true_maps(lab, quiet_design, seed):
    spot = np.zeros((112, 120, 2))
    spot[28:33, 78:83] = 1
    bench = lab(without_ghost(quiet_design), seed, spot)

    def centre(light):
        return ndimage.center_of_mass(np.maximum(light - 0.3 * light.max(), 0))

    on_camera = centre(bench.light("image", exposure_s=3e-4)[quiet_design.field])
    on_aux = centre(bench.light("spectrum", exposure_s=3e-4, camera="aux_camera"))
    assert on_camera == pytest.approx((30, 80), abs=0.05)
    expected = bench.truth.field_to_panel.then(bench.truth.panel_to_aux)(on_camera)
    assert on_aux == pytest.approx(expected, abs=0.1)


def test_the_aux_camera_sees_the_rainbow_times_the_pattern(lab, quiet_design, blocks):
    bench = lab(quiet_design, scene=blocks)
    half = bench.white.copy()
    half[:, 240:] = 0
    whole, shaded = (bench.light("image", levels, camera="aux_camera") for levels in (None, half))
    assert whole.sum() == pytest.approx(bench.light("image").sum(), rel=0.005)
    assert shaded[:, :143].sum() == pytest.approx(whole[:, :143].sum(), rel=1e-3)
    assert shaded[:, 145:].sum() == pytest.approx(whole[:, 145:].sum() / 1000, rel=0.05)


def test_light_that_misses_the_panel_is_lost(lab, quiet_design):
    bench = lab(without_ghost(quiet_design), scene=np.ones((112, 120, 2)))
    whole = bench.light("spectrum", target="white").sum()
    bench.rig.set_fault("panel_knock", 240 * 8 / 15)
    assert bench.light("spectrum", target="white").sum() == pytest.approx(whole / 2, rel=0.002)


@pytest.mark.slow
def test_a_pattern_diffracts_only_when_asked_and_moves_no_light(lab, quiet_design, blocks):
    plain, shaded = (
        lab(without_ghost(quiet_design), scene=blocks, pattern_diffraction=on)
        for on in (False, True)
    )
    assert relative_error(shaded.light("image"), plain.light("image")) < 1e-3

    # A slit across one open bit's image leaves that bit alone in the pupil: a wide sinc².
    slit = np.zeros_like(plain.white)
    first_bit_px = 239.5 + ((532 - 550) * 8 + (5 - 7.5) * 60) / 8
    slit[:, round(first_bit_px) - 7 : round(first_bit_px) + 8] = 255
    narrow, wide = (
        bench.light("image", slit, 0.02, target="pinhole", filter="532")[bench.design.field]
        for bench in (plain, shaded)
    )
    offsets_um = (np.arange(120) - 60) * 15
    assert relative_error(wide.sum(axis=0), np.sinc(offsets_um * 120 / (532 * 40)) ** 2) < 0.1
    assert narrow.max() > 2 * wide.max()
    assert wide.sum() == pytest.approx(narrow.sum(), rel=0.03)


def test_the_white_standard_is_flat_to_the_edge_but_for_vignetting(lab, quiet_design, blocks):
    bench = lab(without_ghost(quiet_design), 4, blocks)
    light = bench.light("image", exposure_s=5e-4, target="white")[quiet_design.field]
    flat = bench.bench.errors.flat_field(quiet_design)
    assert flat.min() < 0.92
    assert relative_error(light, flat) < 1e-3


def test_no_mirror_image_of_the_pattern_target_fits_it(lab, quiet_design, blocks):
    picture = lab(quiet_design, scene=blocks).light("image", target="pattern")[quiet_design.field]
    picture -= picture.mean()
    for axes in (0, 1, (0, 1)):
        fits = signal.correlate(picture, np.flip(picture, axes))
        assert fits.max() < 0.5 * np.vdot(picture, picture)


def test_the_star_has_its_spokes(lab, quiet_design, blocks):
    picture = lab(quiet_design, scene=blocks).light("image", target="star")[quiet_design.field]
    ring = 40 * np.exp(2j * np.pi * np.arange(360) / 360)
    around = ndimage.map_coordinates(picture, [55.5 + ring.imag, 59.5 + ring.real], order=1)
    assert 1 + np.abs(np.fft.rfft(around))[1:].argmax() == quiet_design.calibration.star_spokes


def test_hidden_errors_span_their_stated_ranges():
    design = Design()
    assert HiddenErrors.draw(design, 7) == HiddenErrors.draw(design, 7)
    draws = [HiddenErrors.draw(design, seed) for seed in range(1, 101)]
    for name in ("field_on_panel", "rainbow_on_camera", "panel_on_aux"):
        maps = [getattr(errors, name) for errors in draws]
        assert 1.8 < max(abs(m.rotation_deg) for m in maps) <= 2
        assert 0.027 < max(abs(m.scale - 1) for m in maps) <= 0.03
        assert 18 < np.abs([m.shift_um for m in maps]).max() / 15 <= 20
        assert len({m.flips for m in maps}) == 4
    assert {errors.aperture_reversed for errors in draws} == {False, True}
    linear = replace(draws[0], grey_curve=None).transmission(design)
    assert linear == pytest.approx(np.linspace(1e-3, 1, 256))
    assert min(np.abs(errors.transmission(design) - linear).max() for errors in draws) > 0.05
