import numpy as np
import pytest

from krism import KrismWarning, LowRankCube
from krism.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")

NM = np.linspace(400, 700, 31)
LAMP = 50 + (NM - 400)
GREY, LEAF = 0.4 + (NM - 400) / 3000, 0.1 + 0.3 * np.exp(-(((NM - 550) / 30) ** 2))
TILE = np.zeros((8, 10), bool)
TILE[1:4, 2:6] = True


def scene(lamp=LAMP):
    errors = {"error_images": np.ones((1, 8, 10)), "error_spectra": np.full((1, 31), 0.25)}
    spectra = lamp * np.array([GREY, LEAF])
    return LowRankCube.from_factors(1.0 * np.array([TILE, ~TILE]), spectra, NM, **errors)


def certificate(tmp_path, heading, scale):
    rows = "".join(f"{nm}\t{scale * (0.4 + (nm - 400) / 3000)}\n" for nm in range(250, 901, 50))
    (tmp_path / "tile.txt").write_text(heading + rows)
    return tmp_path / "tile.txt"


@pytest.mark.parametrize(("heading", "scale"), [("", 1), ("", 100), ("nm\t%R\n", 100)])
def test_a_grey_tile_with_its_certificate_gives_the_true_reflectance(tmp_path, heading, scale):
    for standard in (GREY, certificate(tmp_path, heading, scale)):
        found = scene().to_reflectance(TILE, standard)
        np.testing.assert_allclose(found.spectrum(7, 9), LEAF)
        assert (found.units, found.warnings) == ("reflectance", ())
    np.testing.assert_allclose(scene().to_reflectance(TILE).spectrum(7, 9), LEAF / GREY)
    np.testing.assert_allclose(scene().to_reflectance((1, 4, 2, 6), 0.5).spectrum(2, 3), 0.5)


def test_the_error_bars_follow_and_a_small_tile_widens_them():
    wide = scene().to_reflectance(TILE, GREY).spectrum_std(7, 9)
    np.testing.assert_allclose(wide, 0.5 / LAMP, rtol=0.02)
    one_pixel = np.arange(80).reshape(8, 10) == 12
    on_tile = scene().to_reflectance(one_pixel, GREY).spectrum_std(2, 3)
    np.testing.assert_allclose(on_tile, np.sqrt(2) * 0.5 / LAMP, rtol=0.07)


def test_a_region_that_leaves_the_tile_or_a_dark_band_draws_a_warning():
    with pytest.warns(KrismWarning, match="keep the region inside the tile"):
        assert scene().to_reflectance(np.roll(TILE, 2, axis=1)).warnings
    with pytest.warns(KrismWarning, match="almost no light in 5 bands"):
        assert scene(LAMP * (NM >= 450)).to_reflectance(TILE).band(400).max() == pytest.approx(0)


def test_what_cannot_be_a_standard_is_refused(tmp_path):
    for region, standard, message in (
        (TILE, 99, "such as 0.5 for 50%"),
        (TILE, 0, "above 0"),
        (TILE, float("nan"), "above 0"),
        (TILE, GREY[:5], "31 finite numbers"),
        (TILE, certificate(tmp_path, "nm\tReflectance (%)\n", 1), "says percent"),
        (TILE & False, 1, "empty"),
        (TILE[:4], 1, "each True or False"),
    ):
        with pytest.raises(InputError, match=message):
            scene().to_reflectance(region, standard)
    with pytest.raises(InputError, match="reflectance already"):
        scene().to_reflectance(TILE).to_reflectance(TILE)
