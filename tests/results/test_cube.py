import json
from dataclasses import replace

import numpy as np
import pytest

from krism import LowRankCube
from krism.errors import InputError


def flat(spectrum, nm):
    return LowRankCube.from_factors(np.ones((1, 2, 2)), np.array([spectrum]), nm)


def test_slices_agree_with_the_dense_cube(cube):
    dense = np.einsum("kyx,k,kb->yxb", cube.images, cube.singular_values, cube.spectra)
    np.testing.assert_allclose(cube.to_array(float), dense, atol=1e-12)
    np.testing.assert_allclose(cube.band(553), dense[:, :, 15])
    np.testing.assert_allclose(cube.band(400), dense[:, :, 0])
    np.testing.assert_allclose(cube.spectrum(4, 20), dense[4, 20])
    disc = dense[[4, 3, 5, 4, 4], [9, 9, 9, 8, 10]]
    np.testing.assert_allclose(cube.spectrum(4, 9, radius_px=1), disc.mean(axis=0))
    np.testing.assert_allclose(cube.mean_spectrum(), dense.mean(axis=(0, 1)))


@pytest.mark.parametrize(
    "call",
    [
        lambda cube: cube.band(720),
        lambda cube: cube.band(np.nan),
        lambda cube: cube.spectrum(15, 0),
        lambda cube: cube.spectrum(0, -1),
        lambda cube: cube.spectrum(0.5, 1),
        lambda cube: cube.spectrum(1, 1, -2),
        lambda cube: cube.truncated(0),
    ],
)
def test_a_place_outside_the_cube_is_refused(cube, call):
    with pytest.raises(InputError):
        call(cube)


def test_truncating_adds_what_it_drops_to_the_error(cube):
    short = cube.truncated(2)
    dropped = np.mean((cube.to_array(float) - short.to_array(float)) ** 2)
    assert (short.rank, len(short.component_snr_db)) == (2, 2)
    assert short.estimated_rmse == pytest.approx(np.sqrt(0.01**2 + dropped))


def test_colours_follow_colorimetry():
    # Uneven bands show whether each is weighted by its width.
    nm = np.concatenate([np.arange(380, 500, 1.0), np.arange(500, 781, 5.0)])
    # Equal energy is (1.205, 0.948, 0.909) in linear sRGB.
    expected = 1.055 * (np.array([1.205, 0.948, 0.909]) / 1.205) ** (1 / 2.4) - 0.055
    np.testing.assert_allclose(flat(np.ones_like(nm), nm).rgb()[0, 0], expected, atol=0.003)
    for channel, line_nm in enumerate((630, 530, 450)):
        assert flat(1.0 * (nm == line_nm), nm).rgb()[0, 0].argmax() == channel
    assert not flat(0 * nm, nm).rgb().any()
    assert flat(np.ones_like(nm), nm + 1000).rgb().min() > 0.5
    assert np.get_printoptions()["legacy"] is False


def test_a_chosen_white_and_a_perfect_reflector_look_white(cube):
    nm = cube.wavelengths_nm
    np.testing.assert_allclose(flat(nm**3, nm).rgb(white=nm**3), 1)
    np.testing.assert_allclose(replace(flat(nm**0, nm), units="reflectance").rgb(), 1)
    with pytest.raises(InputError, match="broad spectrum"):
        cube.rgb(white=np.zeros(31))


def test_xarray_has_wavelengths_units_and_provenance(cube):
    array = cube.to_xarray()
    np.testing.assert_allclose(array.sel(wavelength=550, method="nearest"), cube.band(550), 1e-6)
    assert (array.wavelength.units, array.units) == ("nm", cube.units)
    assert json.loads(array.provenance)["steps"] == 6


def test_it_prints_its_size_and_its_warnings(cube):
    assert repr(cube) == (
        "<LowRankCube 15x23x31, 400.3-700.3 nm, rank 3, W/m²/sr/nm, estimated RMS error 0.01 "
        "(measured)>\n  warning: the lamp drifted"
    )
    card = replace(cube, provenance={"sample": "<script>"})._repr_html_()
    assert "&lt;script&gt;" in card
    assert "<script>" not in card
    assert "the lamp drifted" in card


def test_comparing_measures_shape_and_fits_the_scale(cube, tmp_path):
    nm, measured = cube.wavelengths_nm, cube.spectrum(3, 4)
    across = np.sin(nm / 9)
    across -= measured * (across @ measured) / (measured @ measured)
    across *= np.tan(np.radians(2)) * np.linalg.norm(measured) / np.linalg.norm(across)
    reference = 50 * (measured + across)
    np.savetxt(tmp_path / "s.txt", np.column_stack([nm, reference]))
    found = cube.compare(tmp_path / "s.txt", 3, 4)
    assert (found.sam_deg, found.gain) == pytest.approx((2, 50))
    assert found.psnr_db == pytest.approx(
        10 * np.log10(reference.max() ** 2 / np.mean((50 * across) ** 2))
    )
    assert repr(found).startswith("SAM 2.00 deg, PSNR")


def test_a_finer_spectrum_is_averaged_over_the_bands_that_it_covers(cube, tmp_path):
    fine_nm = np.arange(495, 605, 0.1)
    line = np.exp(-0.5 * ((fine_nm - 553) / 0.3) ** 2) / (0.3 * np.sqrt(2 * np.pi))
    np.savetxt(tmp_path / "s.txt", np.column_stack([fine_nm, line]))
    found = cube.compare(tmp_path / "s.txt", 0, 0)
    np.testing.assert_allclose(found.reference, 0.1 * (np.arange(11) == 5), atol=1e-6)
    np.savetxt(tmp_path / "s.txt", np.column_stack([fine_nm + 400, line]))
    with pytest.raises(InputError, match="overlaps"):
        cube.compare(tmp_path / "s.txt", 0, 0)
