import base64
import io
import re
import time
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from krism import Frame, LowRankCube, read_spectrum
from krism.errors import InputError
from krism.report import (
    Step,
    write_calibration_report,
    write_comparison,
    write_report,
    write_summary,
)

pytestmark = pytest.mark.slow

MARKUP = '</script><img src=x onerror="document.title=1"> {{ 7 * 7 }} & "é" <!--'


def frames_of(cube, count):
    dense = cube.to_array()
    code, mask = np.ones(cube.shape[2]), np.ones(cube.shape[:2])
    image, spectrum = dense @ code, dense.sum(axis=(0, 1))
    kinds = [("spectrum", mask, spectrum), ("image", code, image)]
    return [
        Frame(*kinds[n % 2], np.ones_like(kinds[n % 2][2]), group=n, exposure_s=0.02)
        for n in range(count)
    ]


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())
        if browser.find_elements("id", "status"):
            WebDriverWait(browser, 120, 0.1).until(lambda _: self["value"].text)
        # The page's policy logs an error for anything that it would fetch or run besides its own.
        assert browser.get_log("browser") == []

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def texts(self, selector):
        return [element.text for element in self.browser.find_elements("css selector", selector)]

    def click_pixel(self, view, cube, row, column):
        size = self[view].size
        x = ((column + 0.5) / cube.shape[1] - 0.5) * size["width"]
        y = ((row + 0.5) / cube.shape[0] - 0.5) * size["height"]
        ActionChains(self.browser, 0).move_to_element_with_offset(
            self[view], x, y
        ).click().perform()

    def point(self):
        return tuple(int(self[name].get_property("value")) for name in ("row", "column"))

    def picture(self, name):
        script = "return arguments[0].src ?? arguments[0].toDataURL()"
        uri = self.browser.execute_script(script, self[name])
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))[:, :, :3]

    def band_picture(self):
        return self.picture("band-picture")[:, :, 0]


@pytest.fixture
def page(browser, cube, tmp_path):
    return Page(browser, write_report(tmp_path / "r.html", cube, frames_of(cube, 4)))


def test_a_click_draws_that_pixels_spectrum(page, cube):
    for view, point in (("colour", (2, 20)), ("grey", (14, 0))):
        page.click_pixel(view, cube, *point)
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


def test_the_keyboard_chooses_keeps_and_saves_spectra(page, cube, tmp_path):
    page.browser.execute_cdp_cmd(
        "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
    )
    keys = ActionChains(page.browser, 0)
    keys.send_keys(Keys.TAB, Keys.ARROW_DOWN, Keys.ENTER, *[Keys.ARROW_LEFT] * 15).perform()
    assert page.point() == (8, 0)
    assert page["legend"].text == "row 8, column 11"
    page["save"].send_keys(Keys.SPACE)
    deadline = time.monotonic() + 60
    while not (tmp_path / "spectra.csv").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    for column in (0, 11):
        saved = read_spectrum(tmp_path / "spectra.csv", column=f"row_8_column_{column}")
        np.testing.assert_allclose(saved.values, cube.spectrum(8, column), atol=1e-4)


def test_it_shows_the_components_iterations_warnings_and_provenance(page):
    assert len(page.texts(".component")) == 3
    assert [text.split("\n")[0] for text in page.texts(".product")][:2] == [
        "1 · mask → spectrum",
        "2 · code → image",
    ]
    assert page.texts(".warnings li") == ["the lamp drifted"]
    assert (page.texts(".details dt"), page.texts(".details dd")) == (["steps"], ["6"])


def test_white_balance_is_automatic_none_or_a_chosen_point(page, cube):
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb("auto"), atol=1)
    page["balance"].send_keys("none")
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb(), atol=3)
    page["make-white"].click()
    assert np.ptp(page.picture("colour-picture")[page.point()]) <= 1
    np.testing.assert_allclose(page.picture("colour-picture"), 255 * cube.rgb(page.point()), atol=3)


def test_error_bars_are_drawn_and_have_units(page, cube):
    assert float(page["error"].text) == pytest.approx(cube.spectrum_std(7, 11)[15], rel=0.06)
    assert len(page.texts("polygon.interval")) == 1
    page["show-error"].click()
    std = cube.band_std(550) / float(page["band-white"].text)
    np.testing.assert_allclose(page.band_picture(), 255 * std.clip(0, 1) ** (1 / 2.2), atol=4)
    assert any(text.startswith("0.01 W/m²/sr/nm") for text in page.texts(".facts dd"))
    assert page["unexplained"].text.startswith("1 badly explained pixel,")


def test_two_results_make_a_page(browser, cube, tmp_path):
    other = replace(cube.truncated(2), provenance={"sample": MARKUP, "steps": 6, "lamp": "new"})
    page = Page(browser, write_comparison(tmp_path / "c.html", other, cube))
    found = other.compare(cube)
    assert page.texts(".facts dd")[:2] == [f"{found.sam_deg:.2f}°", f"{found.psnr_db:.1f} dB"]
    assert page.texts("tbody th") == ["sample", "lamp"]
    assert page.texts("h1")[0].startswith(MARKUP)


def test_users_text_stays_text(browser, cube, tmp_path):
    cube = replace(cube, units=MARKUP, warnings=(MARKUP,), provenance={MARKUP: MARKUP})
    details = {"sample": MARKUP, "notes": MARKUP}
    page = Page(browser, write_report(tmp_path / "r.html", cube, details=details))
    for selector in ("h1", ".notes", ".warnings li", ".details dt", ".details dd"):
        assert page.texts(selector) == [MARKUP]
    assert browser.title.startswith(MARKUP)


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


@pytest.mark.parametrize("rank", [0, 1])
def test_a_black_result_still_has_a_page_and_a_summary(browser, cube, tmp_path, rank):
    black = LowRankCube(
        np.zeros((rank, 4, 5)), np.zeros(rank), cube.spectra[:rank], cube.wavelengths_nm
    )
    assert Page(browser, write_report(tmp_path / "r.html", black))["value"].text == "0"
    assert write_summary(tmp_path / "s.png", black).stat().st_size


def test_a_calibrations_page(browser, tmp_path):
    figure = Figure(figsize=(3, 2))
    figure.subplots().plot([1, 2])
    steps = [
        Step("Dark", True, [("Read noise", "10 e-")], picture=figure),
        Step("Wavelengths", np.False_, [("Error", "3 nm", "under 0.5 nm")], advice=MARKUP),
        Step("Settling", None),
    ]
    page = Page(
        browser,
        write_calibration_report(tmp_path / "c.html", steps, {"uid": "abc", "time": 1.79e9}),
    )
    assert re.fullmatch(r"2026-09-2\d .* · run abc", page["origin"].text)
    assert page.texts(".outcome") == ["1 of 3 steps failed: Wavelengths."]
    assert page.texts("h2 .verdict") == ["✓ passed", "✗ failed", "not judged"]
    assert page.texts("td") == ["10 e-", "3 nm", "under 0.5 nm"]
    assert page.texts(".advice") == [MARKUP]
    assert browser.find_element("css selector", ".step img").get_property("naturalWidth") == 330


def test_a_summary_shows_red_and_blue_and_overwrites_nothing(cube, tmp_path):
    with Image.open(write_summary(tmp_path / "s.png", cube)) as picture:
        colours = {colour[:3] for _, colour in picture.getcolors(10**6)}
    assert {(200, 50, 43), (31, 95, 191)} <= colours
    for write in (write_summary, write_report):
        with pytest.raises(InputError, match="exists"):
            write(tmp_path / "s.png", cube)
