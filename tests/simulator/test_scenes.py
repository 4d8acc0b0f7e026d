"""Scenes from files, arrays and colour-science, and the calibrated lamp."""

import json

import numpy as np
import pytest

from krism.errors import InputError
from sim_iocs.bench import OpticalBench
from sim_iocs.builtin_scenes import (
    BUILTIN_SCENES,
    MEASURED_SPECTRA,
    colour_checker,
    load_scene,
    texture,
)
from sim_iocs.scenes import scene_from_file
from sim_iocs.targets import lamp_spectrum


@pytest.fixture
def saved(tmp_path):
    def save(cube, wavelengths_nm=None):
        known = {} if wavelengths_nm is None else {"wavelengths_nm": wavelengths_nm}
        np.savez(tmp_path / "scene.npz", cube=cube, **known)
        return tmp_path / "scene.npz"

    return save


def test_a_small_file_lies_at_the_centre_and_is_interpolated_linearly(small_design, saved):
    optics = small_design.optics
    picture = np.random.default_rng(0).random((11, 20, 1))
    scene = scene_from_file(saved(picture * [1, 3, 2], [400.0, 500, 800]), optics, stretch=False)
    expected = np.zeros((112, 120, 64))
    expected[50:61, 50:70] = picture * np.interp(optics.wavelengths_nm, [400, 500, 800], [1, 3, 2])
    np.testing.assert_allclose(scene.cube(), expected, rtol=1e-5)
    assert scene.notices == ()


def test_a_large_file_is_cropped_and_a_short_spectrum_is_dark_beyond_its_ends(small_design, saved):
    cube = np.random.default_rng(0).integers(1, 4000, (150, 100, 2), dtype=np.uint16)
    scene = scene_from_file(saved(cube, [400.0, 600]), small_design.optics, stretch=False)
    assert np.array_equal(scene.cube()[:, 10:110, 0], cube[19:131, :, 0])
    assert np.array_equal(scene.cube().any(axis=(0, 1)), small_design.optics.wavelengths_nm <= 600)
    assert "150x100 pixels are cropped" in scene.notices[0]
    assert "400-600 nm" in scene.notices[1]


def test_a_scene_says_what_it_dropped(small_design, saved):
    wavelengths_nm = np.array([700.0, 400, 550, 550, 600])
    cube = np.ones((4, 6, 5)) * wavelengths_nm
    cube[..., 3], cube[..., 4] = 9, np.nan
    cube[0, 0, :2] = -1, np.inf
    bench = OpticalBench(small_design, scene=saved(cube, wavelengths_nm))
    assert bench.scene.cube()[56, 60] == pytest.approx(small_design.optics.wavelengths_nm)
    assert bench.scene.cube()[54, 57, [0, -1]].tolist() == [0, 0]
    for phrase in ("hold no number", "repeat a wavelength", "sorted", "infinite", "negative"):
        assert sum(phrase in notice for notice in bench.notices) == 1


@pytest.mark.parametrize("wavelengths_nm", [None, [900.0, 1000, 1700]])
def test_bands_that_the_instrument_cannot_see_need_stretch(small_design, saved, wavelengths_nm):
    path = saved(np.ones((4, 6, 3)) * [400, 550, 700], wavelengths_nm)
    with pytest.raises(InputError, match=r"scene\.npz .*--stretch"):
        OpticalBench(small_design, scene=path)
    cube = OpticalBench(small_design, scene=path, stretch=True).scene.cube()
    assert cube[56, 60] == pytest.approx(small_design.optics.wavelengths_nm)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scene": np.zeros((4, 4, 3))}, "no light"),
        ({"scene": np.full((4, 4, 3), np.nan)}, "no band"),
        ({"scene": np.ones((4, 4))}, "rows, columns, bands"),
        ({"scene": "color-checker"}, "did you mean colour-checker"),
        ({"scene": "Laser:3"}, "did you mean lasers"),
        ({"scene": "lasers:-1"}, "seed is a whole number"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bench_that_cannot_be_built_says_why(small_design, options, cause):
    with pytest.raises(InputError, match=cause):
        OpticalBench(small_design, **options)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_brightness_does_not_depend_on_a_files_units(lab, small_design, blocks, unit):
    usual, scaled = (lab(small_design, scene=blocks * k).light("image") for k in (1, unit))
    assert 0.1 < usual.max() / 4095 < 1
    assert np.abs(scaled - usual).max() <= 1


def test_the_chart_is_the_colour_checker_under_tungsten(small_design):
    optics = small_design.optics
    scene = colour_checker(optics)
    cube = scene.cube() / scene.illuminant
    assert len(scene.patches) == 24
    assert all(np.ptp(cube[patch], axis=(0, 1)).max() == 0 for patch in scene.patches.values())
    reflectance = {name: cube[patch][0, 0] for name, patch in scene.patches.items()}
    assert reflectance["white 9.5 (.05 D)"][10:] == pytest.approx(10**-0.05, abs=0.04)
    assert 430 < optics.wavelengths_nm[reflectance["blue"].argmax()] < 470
    tungsten = scene.illuminant / scene.illuminant.max()
    assert tungsten == pytest.approx(lamp_spectrum(small_design), abs=1e-4)


def test_the_texture_has_mercury_lines_and_fine_detail(small_design):
    cube = texture(small_design.optics).cube()
    mean = cube.mean(axis=(0, 1))
    assert mean.max() > 5 * np.median(mean)
    picture = cube.sum(axis=2)
    assert np.abs(np.diff(picture)).mean() > 0.1 * picture.mean()


def test_the_lamp_is_whatever_its_certificate_says(small_design, tmp_path):
    (tmp_path / "lamp.csv").write_text("".join(f"{nm},{800 - nm}\n" for nm in range(380, 721, 20)))
    parts = small_design.calibration.model_copy(
        update={"lamp_certificate": str(tmp_path / "lamp.csv")}
    )
    spectrum = lamp_spectrum(small_design.model_copy(update={"calibration": parts}))
    assert spectrum == pytest.approx((800 - small_design.optics.wavelengths_nm) / 400)


@pytest.mark.parametrize("centre_nm", [435.8, 581.0, 583.0])
def test_a_line_finer_than_the_bands_keeps_its_light(small_design, saved, centre_nm):
    fine_nm, bands_nm = np.arange(380, 720, 0.25), small_design.optics.wavelengths_nm
    line = 0.5 ** (4 * ((fine_nm - centre_nm) / 1.5) ** 2)
    scene = load_scene(saved(np.ones((2, 2, 1)) * line, fine_nm), small_design.optics)
    spectrum = scene.cube()[56, 60]
    assert np.trapezoid(spectrum, bands_nm) == pytest.approx(np.trapezoid(line, fine_nm), rel=1e-4)
    assert np.average(bands_nm, weights=spectrum) == pytest.approx(centre_nm, abs=2)


def test_a_file_on_the_bands_themselves_is_not_smoothed(small_design, saved):
    cube, optics = np.random.default_rng(0).random((2, 2, 64)), small_design.optics
    scene = load_scene(saved(cube, optics.wavelengths_nm.astype(np.float32)), optics)
    np.testing.assert_allclose(scene.cube()[55:57, 59:61], cube, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in BUILTIN_SCENES if name != "colour-checker"])
def test_a_scenes_own_seed_draws_it(small_design, name):
    first, again, other = (load_scene(f"{name}:{n}", small_design.optics).cube() for n in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
    assert first.min() >= 0


@pytest.mark.parametrize("seed", range(3))
def test_specks_and_glints_are_the_smooth_scene_and_their_features(small_design, seed):
    plain, speck, glints = (
        load_scene(f"{name}:{seed}", small_design.optics)
        for name in ("smooth", "speck", "glints-100")
    )
    added = speck.cube() - plain.cube()
    assert np.array_equal(added.max(axis=2) > 1e-3, speck.features["speck 1"])
    assert 0.001 <= speck.features["speck 1"].mean() <= 0.005
    assert 0.2 <= added.max() / plain.cube().max() <= 0.6
    assert len(glints.features) == 10
    expected = 100 * sum(glints.features.values())[..., None] * plain.illuminant
    np.testing.assert_allclose(glints.cube() - plain.cube(), expected, atol=1e-3)


def test_the_lamp_stays_for_a_like_scene_and_is_set_anew_for_another(lab, small_design, blocks):
    bench = lab(small_design, scene=blocks)
    first = bench.light("image").sum()
    bench.bench.set_scene(0.8 * blocks)
    assert bench.light("image").sum() == pytest.approx(0.8 * first, rel=0.01)
    with pytest.raises(InputError, match="no light"):
        bench.bench.set_scene(0 * blocks)
    assert bench.light("image").sum() == pytest.approx(0.8 * first, rel=0.01)
    bench.bench.set_scene(4000 * blocks)
    assert bench.light("image").sum() == pytest.approx(first, rel=0.01)


@pytest.mark.slow
def test_the_measured_spectra_are_those_of_colour_science():
    import colour

    tables = json.loads(MEASURED_SPECTRA.read_bytes())
    del tables["credit"]
    for title, rows in tables.items():
        lamps = colour.SDS_ILLUMINANTS if title in ("A", "D50") else colour.SDS_LIGHT_SOURCES
        source, nm = colour.SDS_COLOURCHECKERS.get(title, lamps), rows.pop("nm")
        assert len(rows) == (1 if source is lamps else 24)
        for name, values in rows.items():
            assert (nm, values) == (source[name].wavelengths.tolist(), source[name].values.tolist())
