import numpy as np
import pytest

from krism.errors import InputError, KrismWarning
from krism.files.certificates import inspect_certificate, read_certificate

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")

BANDS = np.linspace(400, 700, 121)
TENS = np.arange(380.0, 721, 10)
STANDARD = np.array([250, 300, 350, 400, 450, 500, 555, 600, 654.6, 700, 800, 900, 1050, 1600])


def lamp(nm):
    """A 3100 K black body, times an emissivity that falls as tungsten's does."""
    return 1e16 * (0.5 - nm / 9000) / nm**5 / np.expm1(1.4388e7 / 3100 / nm)


def led(nm):
    return np.exp(-(((nm - 450) / 12) ** 2)) + 0.5 * np.exp(-(((nm - 570) / 70) ** 2))


@pytest.fixture
def write(tmp_path):
    def write(header, *columns, form=None):
        form = form or ",".join(["{:.6g}"] * len(columns))
        rows = (form.format(*row) for row in zip(*columns, strict=True))
        (tmp_path / "lamp.txt").write_text("\n".join([header, *rows]), encoding="utf-8")
        return tmp_path / "lamp.txt"

    return write


def spread(values):
    ratio = values / lamp(BANDS)
    return ratio.max() / ratio.min()


@pytest.mark.parametrize("nm", [STANDARD, TENS, np.arange(300.0, 901, 100)])
def test_a_sparse_lamp_is_interpolated_as_a_black_body(write, nm):
    path = write("nm,uW/cm2/nm", nm, lamp(nm), form="{},{:.3e}")
    np.testing.assert_allclose(read_certificate(path, BANDS), lamp(BANDS), rtol=1e-3)


def test_noise_beside_a_long_step_is_not_carried_into_it(write):
    nm = np.concatenate([np.arange(380, 500, 0.5), np.arange(560, 720, 0.5)])
    noise = 1 + 0.003 * np.random.default_rng(0).standard_normal(len(nm))
    path = write("nm,E", nm, lamp(nm) * noise)
    np.testing.assert_allclose(read_certificate(path, BANDS), lamp(BANDS), rtol=0.012)


def test_peaks_and_lines_are_not_smoothed(write):
    nm = np.arange(380.0, 721, 5)
    for values in (led(nm), lamp(nm) + 40 * (nm == 545)):
        found = read_certificate(write("nm,E", nm, values), BANDS)
        np.testing.assert_allclose(found, np.interp(BANDS, nm, values), rtol=1e-5)


def test_band_means_keep_a_line_between_the_centres(write):
    nm = np.arange(380, 721, 0.25)
    path = write("nm,E", nm, lamp(nm) + 100 * (nm == 546))
    line = read_certificate(path, BANDS, band_means=True) - lamp(BANDS)
    assert 2.5 * line.sum() == pytest.approx(100 * 0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("header", "per_energy"),
    [
        ("nm,Photon flux (µmol m⁻² s⁻¹ nm⁻¹)", TENS / 1.196266e8),
        ("nm,photons/s/cm^2/nm", TENS / 1.986446e-16),
        ("Units: quanta/(s m2 um)\nnm,value", TENS / 1.986446e-19),
        ("Wavelength,Flux\nnm,umol/m2/s", TENS / 1.196266e8),
        ("nm,Radiance (W/m2/sr/cm-1)", TENS**2 / 1e7),
        ("nm,mW m-2 sr-1 (cm-1)-1", TENS**2 / 1e7),
        ("wavelength_nm,radiance_per_wavenumber", TENS**2 / 1e7),
        ("nm,Radiance (W/M2/Sr/Cm 1)", TENS**2 / 1e7),
        ("nm,W/m2/Hz", TENS**2 / 2.997925e17),
        ("nm,W/cm³", 1e7),
        ("nm,W·m⁻²·µm⁻¹", 1e3),
        ("nm,µW cm-2 nm-1", 1),
        ("PPFD [umol m-2 s-1],12.5\nPhoton flux density 12.5\nnm,value", 1),
    ],
)
def test_each_unit_becomes_energy_per_nanometre(write, header, per_energy):
    path = write(header, TENS, lamp(TENS) * per_energy)
    np.testing.assert_allclose(read_certificate(path, BANDS), lamp(BANDS), rtol=1e-4)


@pytest.mark.parametrize(
    ("header", "form", "footer"),
    [
        ("wavelength in nm and then photons", "{} {}", ""),
        ("# wavelength (nm), bandwidth (nm), flux (mol/nm)\n[LAMPDATA]", "{}\t0\t{}", ""),
        ("nm,value,unit", "{},{},umol/m2/s/nm", ""),
        ("nm,value", "{},{}", "\nValues are in umol/m2/s/nm"),
    ],
)
def test_a_unit_is_found_wherever_it_stands(write, header, form, footer):
    path = write(header, TENS, lamp(TENS) * TENS, form=form)
    path.write_text(path.read_text() + footer)
    assert spread(read_certificate(path, BANDS)) < 1.001


@pytest.mark.parametrize(
    ("header", "axis", "per_energy", "unit"),
    [
        ("Wavenumber (cm-1),Radiance", 1e7 / TENS, TENS**2, "W/cm-1"),
        ("Spectral photon irradiance of lamp A\nnm,value", TENS, TENS, "photons"),
        ("nm,W m-2 sr-1 cm-1", TENS, 1, "W/nm"),
        ("nm,Photon flux (W/m2/nm)", TENS, 1, "energy"),
        ("nm,Reflectance", TENS, 1, "energy"),
    ],
)
def test_a_unit_in_doubt_is_asked_for(write, header, axis, per_energy, unit):
    path = write(header, axis, lamp(TENS) * per_energy)
    with pytest.raises(InputError, match="::unit="):
        read_certificate(path, BANDS)
    assert spread(read_certificate(path, BANDS, unit=unit)) < 1.001
    assert spread(read_certificate(f"{path}::unit={unit}", BANDS)) < 1.001


@pytest.mark.parametrize(
    ("header", "nm", "shape", "message"),
    [
        ("nm,E", TENS[(TENS <= 400) | (TENS >= 690)], lamp, "gap from 400 to 690 nm"),
        ("nm,E", TENS[(TENS <= 430) | (TENS >= 470)], led, "gap from 430 to 470 nm"),
        ("nm,E", TENS[4:], lamp, "covers 420–720 nm"),
        ("nm,k2 uncertainty", TENS, lamp, "holds uncertainties"),
        ("nm,log10 E", TENS, lamp, "logarithm"),
        ("nm,E", TENS, np.zeros_like, "no light"),
    ],
)
def test_what_cannot_be_a_certificate_is_refused(write, header, nm, shape, message):
    with pytest.raises(InputError, match=message):
        read_certificate(write(header, nm, shape(nm)), BANDS)


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("nm,E", np.full(len(TENS), 5.0), "flat"),
        ("nm,E", 3 + TENS / 100, "straight line"),
        ("nm,E", 1 + 1e3 / TENS, "falls all the way"),
        ("nm,E", lamp(TENS) / np.where(TENS > 550, 10, 1), "power of ten at 560 nm"),
        ("nm,E", lamp(TENS) * np.where(TENS == 500, 1.2, 1), "value at 500 nm"),
        ("nm,E", lamp(TENS) - lamp(450), "negative"),
        ("CCT 3100 K\nnm,E", lamp(TENS) * TENS, "states 3100 K"),
        ("nm,Counts", lamp(TENS), "raw signal"),
    ],
)
def test_a_suspect_shape_draws_a_warning(write, header, values, message):
    with pytest.warns(KrismWarning, match=message):
        read_certificate(write(header, TENS, values), BANDS)


def test_it_says_what_it_read(write):
    black_body = 1e16 / TENS**5 / np.expm1(1.4388e7 / 2856 / TENS)
    path = write("No.,nm,U (%),photons/nm", range(1, 36), TENS, 3 + 0 * TENS, black_body * TENS)
    assert str(inspect_certificate(path, BANDS)) == (
        "column 4 'photons/nm', read as photons per nm, 35 points over 380–720 nm, nearest colour "
        "temperature 2860 K"
    )


def test_the_shared_awkward_lamps(shared_data):
    black_body = 1 / BANDS**5 / np.expm1(1.4388e7 / 3100 / BANDS)
    paths = [path for path in (shared_data / "awkward").glob("lamp_*") if "gap" not in path.name]
    assert len(paths) >= 10
    for path in paths:
        ratio = read_certificate(path, BANDS) / black_body
        assert ratio.max() / ratio.min() < 1.005, path.name
