import math
import re
import tomllib
from xml.etree import ElementTree

import numpy as np
import pytest

from krism.aperture.comparison import compare_codes, mtf, spectral_response
from krism.aperture.mask import mask_svg, profile_lines, size_aperture
from krism.array_bench import CAMERAS, PEAK_FILL
from krism.diffraction import design_optics, line_spread
from krism.errors import InputError
from krism.instrument.design import OpticsDesign

pytestmark = pytest.mark.slow


def sized(pixel_um=15.0, lens_mm=25.0, **optics):
    return size_aperture(OpticsDesign(**optics), pixel_um, lens_mm, 12.5)


def test_the_papers_bench():
    sizing = sized(pixel_um=5.0, min_nm=420.0, max_nm=680.0)
    assert sizing.resolution_nm == pytest.approx(100 / 30)
    fan = math.asin(0.204) - math.asin(0.126)
    assert sizing.rainbow_mm == pytest.approx(100 * math.tan(fan) + 3.2, abs=0.02)
    assert (sizing.min_bits, sizing.max_bits) == (68, 45)
    assert not any("vignetting" in warning for warning in sizing.warnings)


def test_warnings_begin_at_the_limits():
    sizing = sized()
    for bits in (sizing.min_bits, sizing.max_bits):
        assert sized(aperture_code="1" * bits).warnings == ()
    assert "vignetting" in sized(aperture_code="1" * (sizing.max_bits + 1)).warnings[0]
    assert "finest detail" in sized(aperture_code="1" * (sizing.min_bits - 1)).warnings[0]
    for width_um, beyond in ((sizing.min_bit_width_um, 0.99), (sizing.max_bit_width_um, 1.01)):
        assert sized(bit_width_um=width_um / beyond).warnings == ()
        assert sized(bit_width_um=width_um * beyond).warnings
    assert "tall" in sized(aperture_height_mm=13.0).warnings[0]
    assert "two" in sized(pixel_um=60.0).warnings[0]
    assert sized(lens_mm=10.0).max_bits == 0


@pytest.mark.parametrize("bad", [{"grooves_per_mm": 1800.0}, {"pixel_um": 0}, {"lens_mm": np.nan}])
def test_impossible_benches(bad):
    with pytest.raises(InputError):
        sized(**bad)


def test_the_cutoff_is_where_diffraction_ends():
    spread = line_spread(np.ones(32), 100, 700, 100, 4.0, 1000)
    passed = np.fft.rfftfreq(len(spread), 0.004)[np.abs(np.fft.rfft(spread)) > 2e-3]
    assert passed.max() == pytest.approx(sized().cutoff_per_mm, rel=0.01)


def test_profile_lines_load(small_design):
    for optics in (OpticsDesign(aperture_code="0110", bit_width_um=1e-5), small_design.optics):
        assert OpticsDesign(**tomllib.loads(profile_lines(optics))["optics"]) == optics


def test_the_mask_is_at_true_scale_and_its_mark_is_on_the_blue_side():
    optics = OpticsDesign(aperture_code="1111001", bit_width_um=250.0, aperture_height_mm=5.0)
    svg = ElementTree.fromstring(mask_svg(optics, beam_mm=25.0))
    assert [svg.get("width"), svg.get("height")] == [
        f"{size}mm" for size in svg.get("viewBox").split()[2:]
    ]
    outline, *slots = svg.find("{*}path").get("d").split("Z")[:-1]
    corners = [[float(n) for n in re.findall(r"[\d.]+", slot)] for slot in slots]
    assert corners == [[11.625, 10, 15, 12.625, 10], [13.125, 10, 15, 13.375, 10]]
    assert outline.split() == ["M5,0", "H25", "V25", "H0", "V5"]
    # The cut corner and the wide slot are both on the left, and a line's wide part is its bluest.
    line = design_optics(optics, 15.0).spectral_blur[:, 128]
    lit = np.flatnonzero(line)
    assert np.average(lit, weights=line[lit]) < (lit[0] + lit[-1]) / 2


def test_a_set_exposure_gives_its_shot_noise_and_never_overfills():
    camera, rng = CAMERAS["10ke"], np.random.default_rng(0)
    values, variance, exposure = camera.expose(np.full(20_000, 2.0), rng, longest=200.0)
    assert exposure == pytest.approx(200)
    assert [values.var(), variance.mean()] == pytest.approx([(400 + 100) / 200**2] * 2, rel=0.04)
    assert camera.expose(np.full(9, 2.0), rng)[2] == PEAK_FILL * 1e4 / 2


@pytest.fixture(scope="module")
def trials():
    return {trial.name: trial for trial in compare_codes(OpticsDesign(), 15.0, {})}


def test_only_a_code_recovers_both_space_and_spectrum(trials):
    design, slit, wide = (trials[name].measures for name in ("design", "slit", "open"))
    assert design["spectrum_psnr_db"] > wide["spectrum_psnr_db"] + 3
    assert wide["target_psnr_db"] > design["target_psnr_db"] > slit["target_psnr_db"] + 10


def test_the_drawn_responses_are_those_of_the_simulated_blurs(trials):
    trial = trials["design"]
    per_mm, drawn = mtf(trial)
    spread = line_spread(trial.optics.code_bits, 100, 550, 100, 2.0, 4000)
    simulated = np.interp(per_mm, np.fft.rfftfreq(8001, 0.002), np.abs(np.fft.rfft(spread)))
    assert drawn == pytest.approx(simulated, abs=0.015)
    per_nm, drawn = spectral_response(trial)
    line = design_optics(trial.optics, 15.0).spectral_blur[:, 100] * 17 / 32
    simulated = np.interp(per_nm, np.fft.rfftfreq(8192, 0.5), np.abs(np.fft.rfft(line, 8192)))
    assert drawn == pytest.approx(simulated, rel=0.07)
