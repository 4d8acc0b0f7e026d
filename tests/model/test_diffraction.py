import numpy as np
import pytest

from krism.diffraction import (
    LOST_ALONG_COLUMNS,
    design_optics,
    design_pupil,
    line_spread,
    psf_half_shape,
    rainbow_samples_nm,
    separable_psfs,
    spectral_blur,
)
from krism.instrument.design import OpticsDesign

DESIGN = OpticsDesign()


def fraunhofer(amplitude, cell_um, wavelength_nm, half_width_px, defocus_um=0.0):
    """The diffraction integral by brute force, for f = 100 mm and 15 µm pixels."""
    wavelength_um, focal_um = wavelength_nm / 1000, 1e5
    pupil = np.repeat(amplitude, 25)
    pupil_um = (np.arange(len(pupil)) - (len(pupil) - 1) / 2) * cell_um / 25
    pupil = pupil * np.exp(1j * np.pi * defocus_um * pupil_um**2 / (wavelength_um * focal_um**2))
    x_um = 15 * (np.arange(-half_width_px, half_width_px + 1)[:, None] + np.arange(-4.5, 5) / 10)
    field = np.exp(-2j * np.pi * x_um[..., None] * pupil_um / (wavelength_um * focal_um)) @ pupil
    light = np.sum(np.abs(field) ** 2, axis=1)
    return light / light.sum()


@pytest.mark.parametrize(("wavelength_nm", "defocus_um"), [(400, 0), (700, 0), (550, 3000)])
def test_line_spread_is_the_diffraction_integral(wavelength_nm, defocus_um):
    amplitude = DESIGN.code_bits * np.linspace(0.3, 1, 32)
    spread = line_spread(amplitude, 100, wavelength_nm, 100, 15, 50, defocus_um=defocus_um)
    expected = fraunhofer(amplitude, 100, wavelength_nm, 50, defocus_um)
    assert np.abs(spread - expected).sum() < 0.02


def test_a_slit_has_its_first_null_in_proportion_to_wavelength():
    blue, red = line_spread([1], 100, [450, 675], 100, 15, 50)[:, 50:]
    assert (np.argmin(blue), np.argmin(red)) == (30, 45)


def test_the_support_leaves_out_the_light_that_it_says():
    reach = psf_half_shape(DESIGN, 15)[1]
    wide = line_spread(DESIGN.code_bits, 100, 700, 100, 15, 30 * reach)
    lost = 1 - wide[29 * reach : 31 * reach + 1].sum()
    assert lost == pytest.approx(LOST_ALONG_COLUMNS, rel=0.15)


def test_a_narrow_band_draws_the_code_with_its_first_bit_towards_the_blue():
    blur = spectral_blur([1, 1, 0, 1], 2, np.array([499.999, 500, 500.001]), np.arange(495, 506, 2))
    assert blur[:, 1] == pytest.approx(np.array([0, 1, 1, 0, 1, 0]) / 3, abs=1e-3)


def test_a_bit_is_shared_between_the_samples_that_it_overlaps():
    blur = spectral_blur([1], 1, np.array([500.249, 500.25, 500.251]), np.arange(499, 503))
    assert blur[:, 1] == pytest.approx([0, 0.75, 0.25, 0], abs=1e-3)


def test_design_optics_keep_each_bands_light_and_interpolate_its_psf():
    optics = design_optics(DESIGN, 15)
    assert optics.spectral_blur.sum(axis=0) == pytest.approx(1, abs=1e-6)
    exact = separable_psfs(DESIGN, 15, optics.wavelengths_nm)[1]
    errors = np.linalg.norm(optics.psf_weights() @ optics.psfs.sum(axis=1) - exact, axis=1)
    assert np.all(errors < 0.02 * np.linalg.norm(exact, axis=1))


def test_an_edge_in_the_code_closes_half_of_the_pupil_at_its_own_wavelength():
    samples_nm = rainbow_samples_nm(DESIGN, 15, DESIGN.wavelengths_nm)
    pupil = design_pupil(DESIGN, 15, samples_nm)
    cells = pupil.under(samples_nm < 550, np.array([450.0, 550, 650]))
    bits = cells.reshape(3, 32, -1).mean(axis=2)
    assert bits == pytest.approx(1.0 * (np.arange(32) < [[32], [16], [0]]), abs=0.05)
