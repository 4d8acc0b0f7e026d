"""The explorer in Chromium, against the cube's own numbers."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys

from krism import Frame, LowRankCube, read_spectrum
from krism.files.spectra import read_spectra
from krism.report import write_report, write_series_report
from tests.results.browsing import MARKUP, Page

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plain(cube):
    """With no held-out frame, its page needs no figure."""
    return replace(cube, held_out=None, provenance={"uid": "abc123", "calibration": "nominal"})


@pytest.fixture(scope="module")
def written(plain, tmp_path_factory):
    return write_report(tmp_path_factory.mktemp("page") / "r.html", plain)


@pytest.fixture
def page(browser, written):
    return Page(browser, written)


def test_a_click_draws_that_pixels_spectrum(page, cube):
    for view, point in (("colour", (2, 20)), ("grey", (14, 0))):
        page.drag(view, cube, point)
        spectrum = cube.spectrum(*point)
        assert page.point() == point
        assert float(page["value"].text) == pytest.approx(spectrum[15], rel=1e-3)
        trace = page["plot"].find_element("tag name", "polyline").get_attribute("points")
        heights = [float(pair.split(",")[1]) for pair in trace.split()]
        assert np.corrcoef(heights, spectrum)[0, 1] == pytest.approx(-1, abs=1e-6)


def test_the_slider_shows_each_band(page, cube):
    page["band"].send_keys(Keys.HOME, *[Keys.ARROW_RIGHT] * 5)
    assert page["band-nm"].text == "450.3 nm"
    ActionChains(page.browser, 0).drag_and_drop_by_offset(page["band"], 60, 0).perform()
    band_nm = float(page["band-nm"].text.split()[0])
    assert band_nm > 560
    shown = np.clip(cube.band(band_nm) / float(page["band-white"].text), 0, 1) ** (1 / 2.2)
    np.testing.assert_allclose(page.band_picture(), 255 * shown, atol=1)


def test_a_box_gives_its_mean_its_error_and_its_command(page, cube):
    page.drag("colour", cube, (9, 12), (5, 5), (3, 4))
    mean = cube.region(rows=(3, 10), columns=(4, 13)).mean
    assert float(page["value"].text) == pytest.approx(mean[15], rel=1e-3)
    variance = np.mean(cube.band_std(550)[3:10, 4:13] ** 2)
    assert float(page["error"].text) == pytest.approx(np.sqrt(variance), rel=0.06)
    assert page["command"].text == "krism measure --region 3 10 4 13 --nominal --out region.csv"
    page["show-similar"].click()
    red, _, blue = page.picture("band-picture").transpose(2, 0, 1)
    angles = cube.spectral_angle(mean)
    np.testing.assert_allclose(red, 255 * np.clip(1 - angles / 20, 0, 1), atol=1)
    np.testing.assert_array_equal(red > blue, angles <= 5)
    assert page["angle-scale"].text.startswith(f"{np.sum(angles <= 5)} pixels")


def test_the_command_of_a_part_counts_the_fields_pixels(browser, plain, tmp_path):
    whole = replace(plain, provenance={"region": [100, 115, 200, 223]})
    part = whole.crop((2, 14), (3, 23)).bin(2)
    page = Page(browser, write_report(tmp_path / "r.html", part))
    page.drag("grey", part, (1, 2), (2, 2))
    assert page["command"].text == "krism measure --region 104 108 207 209 --out region.csv"


def test_kept_spectra_are_named_and_saved_in_order_with_their_errors(page, cube, tmp_path):
    keys = ActionChains(page.browser, 0)
    keys.send_keys(Keys.TAB, Keys.ARROW_DOWN, *[Keys.ENTER, Keys.ARROW_LEFT] * 8).perform()
    assert page.point() == (8, 3)
    page.name_kept("2", "2")
    page["save"].click()
    assert "a name of its own" in page["status"].text
    names = ["2", "1", '=Blatt, "grün"', *(f"row_8_column_{column}" for column in range(8, 3, -1))]
    page.name_kept(*names[:3])
    path = page.save(tmp_path)
    saved = read_spectra(path)
    assert list(saved) == names
    for spectrum, column in zip(saved.values(), range(11, 3, -1), strict=True):
        np.testing.assert_allclose(spectrum.values, cube.spectrum(8, column), atol=1e-4)
        np.testing.assert_allclose(spectrum.std, cube.spectrum_std(8, column), rtol=0.03)
    np.testing.assert_array_equal(read_spectrum(path, column="1").values, saved["1"].values)
    assert path.read_text("utf-8-sig").startswith(f"# units: {cube.units}\n# run: abc123\n")


def test_white_balance_is_automatic_none_or_a_chosen_point(page, cube):
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb("auto"), atol=1)
    page["balance"].send_keys("none")
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb(), atol=3)
    page["make-white"].click()
    assert np.ptp(page.picture("colour-picture")[page.point()]) <= 1
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb(page.point()), atol=3)
    page["balance"].send_keys("none")
    page.browser.get("about:blank")
    page.browser.back()
    page.wait()
    white = {"automatic": "auto", "none": None}[page["balance"].get_property("value").split()[0]]
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb(white), atol=3)


def test_error_bars_are_drawn_and_have_units(page, cube):
    assert float(page["error"].text) == pytest.approx(cube.spectrum_std(7, 11)[15], rel=0.06)
    assert len(page.texts("polygon.interval")) == 1
    page["show-error"].click()
    std = cube.band_std(550) / float(page["band-white"].text)
    np.testing.assert_allclose(page.band_picture(), 255 * std.clip(0, 1) ** (1 / 2.2), atol=4)


def test_negative_values_show_and_a_noisy_band_does_not_set_the_axis(browser, tmp_path):
    nm, signs = np.linspace(400, 700, 31), np.tile([-1.0, 1.0, 1.0], (1, 2, 1))
    spectrum, std = np.r_[-2500, np.linspace(100, 600, 30)], np.r_[6000, np.full(30, 20)]
    errors = {"error_images": np.ones((1, 2, 3)), "error_spectra": std[None] ** 2}
    cube = LowRankCube.from_factors(signs, spectrum[None], nm, **errors)
    page = Page(browser, write_report(tmp_path / "r.html", cube))
    assert (min(page.axis_values()), max(page.axis_values())) == (0, 600)
    assert "1 noisy band, at 400.0 nm" in page["off-chart"].text
    assert page.picture("band-picture")[0].tolist() == [[0, 102, 255], [255] * 3, [255] * 3]
    assert page["band-range"].text == "-341 to 341"
    page.drag("grey", cube, (0, 0))
    page["make-white"].click()
    assert "too dark" in page["status"].text
    page.drag("grey", cube, (0, 1))
    assert page["status"].text == ""


def test_a_scan_has_a_slider_for_each_motor(browser, plain, tmp_path):
    gains = [1, 2, 3, 6, 5, 4]
    cubes = [
        replace(plain, singular_values=g * plain.singular_values, provenance={"uid": f"run{g}"})
        for g in gains
    ]
    positions = {MARKUP: [0, 0, 0, 1, 1, 1], "y": [0.0, 0.5, 1.0, 1.0, 0.5, 0.0]}
    page = Page(browser, write_series_report(tmp_path / "s.html", cubes, positions))
    assert page.texts("label[for^=axis]") == list(positions)
    value = plain.spectrum(7, 11)[15]
    for axis, gain in (("axis-0", 4), ("axis-1", 5), ("axis-1", 6)):
        page[axis].send_keys(Keys.ARROW_RIGHT)
        assert float(page["value"].text) == pytest.approx(gain * value, rel=1e-3)
        page["keep"].click()
    assert page["axis-1-label"].text == "1"
    change = cubes[-1].compare(cubes[0]).rms_difference
    assert float(page.texts(".facts dd")[-1].split()[0]) == pytest.approx(change.max(), rel=0.01)
    path = page.save(tmp_path)
    assert "# run: run4 run5 run6" in path.read_text("utf-8-sig")
    saved = [one.values[15] for one in read_spectra(path).values()]
    np.testing.assert_allclose(saved, value * np.array([4, 5, 6]), rtol=1e-3)


def test_explore_opens_the_browser_or_fills_a_notebooks_cell(browser, plain, tmp_path, monkeypatch):
    import IPython.display

    opened, shown = [], []
    monkeypatch.setattr("webbrowser.open", lambda uri: opened.append(uri) or True)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert [plain.explore().as_uri()] == opened
    monkeypatch.setattr(sys.modules["IPython"], "get_ipython", lambda: SimpleNamespace(kernel=1))
    monkeypatch.setattr(IPython.display, "display", lambda data, raw: shown.append(data))
    assert plain.explore() is None
    (tmp_path / "cell.html").write_text("<meta charset=utf-8>" + shown[0]["text/html"], "utf-8")
    page = Page(browser, tmp_path / "cell.html")
    browser.switch_to.frame(0)
    try:
        page.wait()
        assert float(page["value"].text) == pytest.approx(plain.spectrum(7, 11)[15], rel=1e-3)
    finally:
        browser.switch_to.default_content()


def test_a_full_size_cube_of_high_rank_stays_small_and_states_its_error(browser, tmp_path):
    random = np.random.default_rng(0)
    rank, shape = 48, (550, 560)
    images = random.standard_normal((rank, *shape), np.float32) / np.float32(np.sqrt(550 * 560))
    spectra = np.linalg.qr(random.standard_normal((256, rank)))[0].T
    cube = LowRankCube(images, 1e4 / np.arange(1, rank + 1), spectra, np.linspace(400, 700, 256))
    noise = Frame("image", np.ones(816), images[0], np.ones(shape))
    frames = [replace(noise, group=n) for n in range(600)]
    path = write_report(tmp_path / "r.html", cube, frames, {"notes": "<" * 10**7})
    assert path.stat().st_size < 15e6
    page = Page(browser, path)
    hint = next(text for text in page.texts(".hint") if "differs from the result" in text)
    shown = browser.execute_async_script(
        "loadCube().then(c => arguments[0](Array.from({length: 40}, "
        "(_, row) => [...spectrumAt(c, {row, column: 559})])))"
    )
    error = np.subtract(shown, [cube.spectrum(row, 559) for row in range(40)])
    assert np.sqrt(np.mean(error**2)) == pytest.approx(float(hint.split()[-2]), rel=0.2)
