import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import nnls

import krism
from krism import LowRankCube
from krism.colourimetry import log_black_body
from krism.errors import InputError
from krism.files.spectra import read_spectra


@pytest.fixture(scope="module")
def dense(cube):
    return np.einsum("kyx,k,kb->yxb", cube.images, cube.singular_values, cube.spectra)


def variance(cube):
    return np.stack([cube.band_std(nm) ** 2 for nm in cube.wavelengths_nm], axis=2)


@pytest.mark.parametrize(
    "key",
    [
        np.s_[3],
        np.s_[3, -4],
        np.s_[3, 4, 5],
        np.s_[2:9, ::-3],
        np.s_[:, 4:, 10:20:2],
        np.s_[:, :, -1],
        np.s_[5:5],
        np.s_[..., 7],
        np.s_[2, ..., 3:9],
        np.s_[1:4, :, [9, 2]],
        np.s_[3, :, [1, 5]],
        np.s_[[1, 2], [3, 4]],
        np.s_[None, 2],
        np.arange(15 * 23).reshape(15, 23) % 7 == 0,
    ],
)
def test_indexing_is_numpys(cube, dense, key):
    assert np.shape(cube[key]) == dense[key].shape
    np.testing.assert_allclose(cube[key], dense[key], atol=1e-6)


def test_it_converts_to_an_array(cube, dense):
    np.testing.assert_allclose(np.asarray(cube), dense, atol=1e-6)
    np.testing.assert_allclose(np.asarray(cube, float), dense, atol=1e-12)
    with pytest.raises(IndexError):
        cube[15]


def test_a_crop_keeps_values_error_bars_and_flags(cube, dense):
    part, key = cube.crop((2, 9), np.s_[5:20:2], (450, 600)), np.s_[2:9, 5:20:2, 5:20]
    np.testing.assert_allclose(part.to_array(float), dense[key], atol=1e-12)
    np.testing.assert_allclose(
        part.singular_values, np.linalg.svd(dense[key].reshape(-1, 15))[1][:3]
    )
    np.testing.assert_allclose(variance(part), variance(cube)[key])
    np.testing.assert_array_equal(part.unexplained, cube.unexplained[key[:2]])
    assert part.provenance["sample"] == cube.provenance["sample"]
    assert part.warnings == cube.warnings


def test_binning_takes_means_of_whole_blocks(cube, dense):
    small = cube.bin(2, bands=3)
    expected = dense[:14, :22, :30].reshape(7, 2, 11, 2, 10, 3).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(small.to_array(float), expected, atol=1e-12)
    np.testing.assert_allclose(small.wavelengths_nm, cube.wavelengths_nm[1:30:3])
    assert np.argwhere(small.unexplained).tolist() == [[2, 4]]
    assert variance(small)[0, 0, 0] == pytest.approx(variance(cube)[:2, :2, :3].mean())


def test_error_bars_follow_their_factors_and_grow_by_what_truncation_drops(cube, dense):
    expected = np.einsum("jyx,jb->yxb", cube.error_images, cube.error_spectra)
    np.testing.assert_allclose(variance(cube), expected)
    np.testing.assert_allclose(cube.spectrum_std(3, 4) ** 2, expected[3, 4])
    lost = (cube.truncated(2).to_array(float) - dense) ** 2
    np.testing.assert_allclose(variance(cube.truncated(2)), expected + lost, rtol=1e-5)
    with pytest.raises(InputError, match="no error bars"):
        replace(cube, error_images=None).band_std(500)


def test_a_regions_mean_and_spread(cube, dense):
    mask = dense[:, :, 0] > 0.1
    for region, spectra in (
        (cube.region(mask), dense[mask]),
        (cube.region(rows=(1, 5), columns=(3, 9)), dense[1:5, 3:9].reshape(-1, 31)),
    ):
        assert region.pixels == len(spectra)
        np.testing.assert_allclose([region.mean, region.std], [spectra.mean(0), spectra.std(0)])


def test_spectral_angles_agree_with_spectral_python(cube, dense, tmp_path):
    import spectral

    ramp = cube.wavelengths_nm - 300
    expected = np.degrees(spectral.spectral_angles(dense, ramp[None])[:, :, 0])
    np.testing.assert_allclose(cube.spectral_angle(ramp), expected)
    (tmp_path / "ramp.csv").write_text("nm,value\n300,0\n800,5\n")
    np.testing.assert_allclose(cube.spectral_angle(tmp_path / "ramp.csv"), expected)
    assert cube.spectral_angle(dense[3, 4])[3, 4] < 1e-9


def test_band_ratios(cube, dense):
    expected = dense[:, :, 5] / dense[:, :, 20:23].mean(axis=2)
    np.testing.assert_allclose(cube.band_ratio(450, (600, 621)), expected)


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_unmixing_agrees_with_scipy(cube, dense, sum_to_one, scale):
    centres = np.array([[430], [470], [520], [545], [600], [660]])
    members = np.exp(-(((cube.wavelengths_nm - centres) / 55) ** 2))
    scaled = replace(cube, singular_values=scale * cube.singular_values)
    found = scaled.unmix(scale * members, sum_to_one=sum_to_one)
    design = np.vstack([members.T, np.full(6, 1e5 * sum_to_one)])
    expected = [nnls(design, np.append(s, 1e5 * sum_to_one))[0] for s in dense.reshape(-1, 31)]
    np.testing.assert_allclose(found.abundances.reshape(-1, 6), expected, atol=1e-6)
    residual = np.sqrt(np.mean((dense - found.abundances @ members) ** 2, axis=2))
    np.testing.assert_allclose(found.residual_rms, scale * residual)
    free = cube.unmix(members, nonnegative=False).abundances
    np.testing.assert_allclose(free, dense @ np.linalg.pinv(members), atol=1e-8)


def test_two_cubes_are_compared_as_the_metrics_would(cube, dense):
    other = replace(cube.truncated(2), singular_values=1.1 * cube.singular_values[:2])
    found, error = other.compare(cube), other.to_array(float) - dense
    assert found.psnr_db == pytest.approx(krism.psnr(cube, other))
    assert found.sam_deg == pytest.approx(krism.sam(cube, other))
    assert found.gain == pytest.approx(1 / 1.1)
    np.testing.assert_allclose(found.rms_difference, np.sqrt(np.mean(error**2, axis=2)))
    np.testing.assert_allclose(found.band_rms_difference, np.sqrt(np.mean(error**2, axis=(0, 1))))
    assert cube.compare(cube.crop(wavelengths_nm=(450, 600))).psnr_db > 200


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda c: c.crop((20, 30)), "selects none"),
        (lambda c: c.crop(wavelengths_nm=(800, 900)), "no band lies"),
        (lambda c: c.bin(0), "whole number, from 1 to 15"),
        (lambda c: c.region(np.zeros(c.shape[:2], bool)), "empty"),
        (lambda c: c.region((1, 5)), "each True or False"),
        (lambda c: c.spectral_angle([1, 2]), "31 finite numbers"),
        (lambda c: c.unmix([c[0, n].astype(float) for n in range(4)]), "not unique"),
        (lambda c: c.compare(c.bin(2)), "crop or bin"),
        (lambda c: c.rgb("daylight"), "'auto'"),
    ],
)
def test_a_bad_request_names_its_cause(cube, attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(cube)


@pytest.mark.slow
def test_white_balance_finds_the_lamp_but_leaves_a_leaf_green():
    nm = np.linspace(400, 700, 31)
    lamp = np.exp(log_black_body(nm, 2900) + 40)
    leaf = 0.05 + 0.3 * np.exp(-(((nm - 545) / 35) ** 2))
    card, yellow = np.zeros((2, 20, 20))
    card[:5, :5] = yellow[:5, 10:] = 1
    reflectances = np.array([0.7 + 0 * nm, 0.9 * (nm > 500), leaf])
    images = np.array([card, yellow, 1 - card - yellow])
    cube = LowRankCube.from_factors(images, lamp * reflectances, nm)
    assert np.ptp(cube.rgb()[0, 0]) > 0.4
    assert np.ptp(cube.rgb("auto")[0, 0]) < 0.01
    assert np.ptp(cube.rgb((2, 2))[0, 0]) < 1e-9
    red, green, blue = cube.crop((10, 20)).rgb("auto")[0, 0]
    assert green > 0.1 + max(red, blue)
    lines = np.exp(-(((nm - np.linspace(410, 690, 20)[:, None]) / 12) ** 2))
    wedge = LowRankCube.from_factors(np.eye(20)[:, None], lines, nm)
    np.testing.assert_array_equal(wedge.rgb("auto"), wedge.rgb())


@pytest.mark.slow
def test_nothing_builds_the_dense_cube(tmp_path):
    random = np.random.default_rng(0)
    members = random.random((3, 400))
    cube = LowRankCube.from_factors(random.random((3, 200, 200)), members, np.arange(400.0, 800))
    tracemalloc.start()
    cube[:9, :9], cube[:, :, 5], cube.crop((1, 199)), cube.bin(2), cube.region()
    cube.spectral_angle(members[0]), cube.band_ratio(500, 600), cube.unmix(members)
    cube.compare(cube), cube.save(tmp_path / "a.npz"), cube.save(tmp_path / "a.hdr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(cube.shape) / 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the tile")
def test_the_guide_runs(cube, dense, tmp_path, monkeypatch):
    guide = (Path(__file__).parents[2] / "docs/guides/results.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    cube.save("scene.npz")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)), names)
    assert names["mixture"]["spot"][12, 20] == pytest.approx(1)
    np.testing.assert_allclose(
        names["centre_spectra"][0], dense[names["labels"] == 0].mean(axis=0), atol=0.02
    )


def test_the_page_of_files_runs(cube, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/reference/files.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    cube.save("scene.hdr"), cube.save("filter.csv", points=[(1, 2)])
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    np.testing.assert_allclose(names["spectrum"].values, names["stored"].data[1, 2], rtol=1e-6)
    Path("library.csv").write_text(re.search(r"```text\n(.*?)```", page, re.DOTALL)[1])
    leaf, soil = read_spectra("library.csv").values()
    assert (leaf.std[0], soil.values[0], soil.is_reflectance) == (0.004, 0.11, True)


def test_the_relative_error_is_each_pixels_error_over_its_size(cube):
    variance = np.einsum("jyx,jb->yx", cube.error_images, cube.error_spectra)
    expected = np.sqrt(variance) / np.linalg.norm(cube.to_array(float), axis=2)
    np.testing.assert_allclose(cube.relative_error(), expected)


def test_the_check_stays_with_a_part_of_the_cube(cube):
    for part in (cube.crop(rows=(2, 9)), cube.bin(2, 3), cube.truncated(1)):
        assert part.error_measured
        assert part.held_out is cube.held_out


def test_an_orange_spot_on_grey_is_not_taken_for_white():
    nm = np.linspace(400, 700, 61)
    spot = np.pad(np.ones((5, 5)), 10)
    spectra = np.array([np.full(61, 0.04), np.exp(-(((nm - 592) / 8) ** 2))])
    cube = krism.LowRankCube.from_factors(np.array([spot**0, spot]), spectra, nm)
    np.testing.assert_array_equal(cube.rgb("auto"), cube.rgb())
