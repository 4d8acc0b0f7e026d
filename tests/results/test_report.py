import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from krism import Frame, LowRankCube
from krism.cube import HeldOut
from krism.errors import InputError
from krism.metrics import fit_gain, psnr
from krism.report import (
    Step,
    figures,
    write_calibration_report,
    write_comparison,
    write_report,
    write_summary,
)
from krism.report.pictures import lit_pixels, lit_points
from tests.results.browsing import MARKUP, Page

pytestmark = pytest.mark.slow


def frames_of(cube, count):
    dense = cube.to_array()
    code, mask = np.ones(cube.shape[2]), np.ones(cube.shape[:2])
    image, spectrum = dense @ code, dense.sum(axis=(0, 1))
    kinds = [("spectrum", mask, spectrum), ("image", code, image)]
    return [
        Frame(*kinds[n % 2], np.ones_like(kinds[n % 2][2]), group=n, exposure_s=0.02)
        for n in range(count)
    ]


def facts(page):
    return dict(zip(page.texts(".facts dt"), page.texts(".facts dd"), strict=True))


def test_it_shows_the_components_frames_warnings_and_provenance(browser, cube, tmp_path):
    *frames, last = frames_of(cube, 5)
    cube = replace(cube, component_snr_db=np.array([40.0, 30.0, -3.0]), held_out=None)
    path = write_report(tmp_path / "r.html", cube, [*frames, replace(last, purpose="held-out")])
    page = Page(browser, path)
    assert len(page.texts(".component")) == 3
    assert [text.split("\n")[0] for text in page.texts(".product")][:2] == [
        "1 · mask → spectrum",
        "2 · code → image",
    ]
    assert page.texts(".warnings li") == ["the lamp drifted"]
    assert (page.texts(".details dt"), page.texts(".details dd")) == (["steps"], ["6"])
    assert "held-out" in page.texts(".product")[-1]
    expected = {"Rank": "3, with 2 above the noise", "Frames": "5 (1 held-out)"}
    assert facts(page).items() >= (expected | {"Total exposure": "0.1 s"}).items()


def test_it_shows_the_check_and_the_truth(browser, cube, tmp_path):
    ones = np.ones((2, 40))
    held_out = HeldOut(ones, ones * [[0.99], [0.8]], 0.03 * ones, 0.04 * ones)
    truth = 7 * (cube.to_array() + np.random.default_rng(0).normal(0, 0.02, cube.shape))
    path = write_report(tmp_path / "r.html", replace(cube, held_out=held_out), truth=truth)
    page = Page(browser, path)
    assert facts(page)["Estimated RMS error, measured"].startswith("0.01 W/m²/sr/nm")
    assert page["unexplained"].text.startswith("1 doubtful pixel,")
    assert re.search(r"worst of 2 .* by 20%, .* allow 5%", page["check"].text)
    assert page["psnr"].text == f"{psnr(truth, cube, gain=fit_gain(truth, cube)):.1f} dB"
    ours, true = (
        [float(pair.split(",")[1]) for pair in curve.get_attribute("points").split()]
        for curve in browser.find_elements("css selector", "#plot polyline")
    )
    missed = truth[7, 11] / fit_gain(truth, cube) - cube.spectrum(7, 11)
    assert np.corrcoef(np.subtract(ours, true), missed)[0, 1] > 0.999


def test_glints_do_not_hide_the_typical_pixels_error_nor_a_map_its_largest(browser, tmp_path):
    image, variance = np.ones((1, 30, 40)), np.full((1, 30, 40), 0.41**2)
    image[0, 4, 5], variance[0, 20, 30] = 1000, 9
    errors = {"error_images": variance, "error_spectra": np.ones((1, 8)), "estimated_rmse": 0.41}
    cube = LowRankCube.from_factors(image, np.ones((1, 8)), np.linspace(400, 700, 8), **errors)
    page = Page(browser, write_report(tmp_path / "r.html", cube))
    assert page["typical"].text == "41%"
    assert "not measured" in page["how-known"].text
    assert page.texts(".map .ends")[1].split() == ["0", "0.41", *cube.units.split(), "or", "more"]
    caption = page.texts(".map figcaption")[1]
    assert f"largest is 3 {cube.units}, ringed at row 20, column 30" in caption


def test_two_results_make_a_page(browser, cube, tmp_path):
    # Turning the first two images into each other leaves the spectra and the weights alone.
    cosine, sine = np.cos(np.radians(12)), np.sin(np.radians(12))
    turn = [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]
    provenance = {"sample": MARKUP, "steps": 6, "lamp": "new"}
    other = replace(cube, images=np.tensordot(turn, cube.images, 1), provenance=provenance)
    page = Page(browser, write_comparison(tmp_path / "c.html", other, cube))
    found = other.compare(cube)
    assert page.texts(".facts dd")[:2] == [f"{found.sam_deg:.2f}°", f"{found.psnr_db:.1f} dB"]
    assert page.texts("tbody th") == ["sample", "lamp"]
    assert page.texts("h1")[0].startswith(MARKUP)
    assert page.texts("#angles tbody tr") == ["1 12.0° 0.0°", "2 12.0° 0.0°", "3 0.0° 0.0°"]
    apart = np.sqrt(np.mean((other.to_array() - cube.to_array()) ** 2, axis=2))
    row, column = np.unravel_index(apart.argmax(), apart.shape)
    largest = f"{apart.max():.3g} at row {row}, column {column}"
    assert facts(page)["Largest RMS difference"] == largest


def test_users_text_stays_text(browser, cube, tmp_path):
    cube = replace(cube, units=MARKUP, warnings=(MARKUP,), provenance={MARKUP: MARKUP})
    details = {"sample": MARKUP, "notes": MARKUP}
    page = Page(browser, write_report(tmp_path / "r.html", cube, details=details))
    for selector in ("h1", ".notes", ".warnings li", ".details dt", ".details dd"):
        assert page.texts(selector) == [MARKUP]
    assert browser.title.startswith(MARKUP)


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
        Step("Settling", None, [("W" * 60, "1")]),
    ]
    page = Page(
        browser,
        write_calibration_report(tmp_path / "c.html", steps, {"uid": "abc", "time": 1.79e9}),
    )
    assert re.fullmatch(r"2026-09-2\d .* · run abc", page["origin"].text)
    assert page.texts(".outcome") == ["1 of 3 steps failed: Wavelengths."]
    assert page.texts("h2 .verdict") == ["✓ passed", "✗ failed", "not judged"]
    assert page.texts("td") == ["10 e-", "3 nm", "under 0.5 nm", "1"]
    assert page.texts(".advice") == [MARKUP]
    assert browser.find_element("css selector", ".step img").get_property("naturalWidth") == 330
    narrow = {"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", narrow)
    try:
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_summary_shows_red_and_blue_and_overwrites_nothing(cube, tmp_path):
    with Image.open(write_summary(tmp_path / "s.png", cube)) as picture:
        colours = {colour[:3] for _, colour in picture.getcolors(10**6)}
    assert {(200, 50, 43), (31, 95, 191)} <= colours
    for write in (write_summary, write_report):
        with pytest.raises(InputError, match="exists"):
            write(tmp_path / "s.png", cube)


def test_the_points_of_a_stamp_on_black_are_all_lit(cube):
    images = np.random.default_rng(0).normal(0, 0.005, (3, 100, 120)) * np.abs(cube.images).max()
    images[:, 40:55, 50:73] += cube.images
    stamp = LowRankCube.from_factors(images, cube.weighted_spectra, cube.wavelengths_nm)
    points = lit_points(stamp.rgb("auto"), lit_pixels(stamp), 5)
    assert len(points) == 5
    assert all(40 <= row < 55 and 50 <= column < 73 for row, column in points)


@pytest.mark.parametrize(("first", "top"), [(2500, 700), (50_000, 60_000)])
def test_a_noisy_band_runs_off_a_figure_but_a_true_line_does_not(first, top):
    axes = Figure().subplots()
    values, std = np.r_[first, np.full(30, 600)], np.r_[6000, np.full(30, 20)]
    figures.draw_curve(axes, np.arange(31), values, std)
    figures.label_chart(axes, "", "")
    assert axes.get_ylim() == pytest.approx((0, top), rel=0.11)
    assert ("reaches 2500" in axes.get_xlabel()) == (first == 2500)
