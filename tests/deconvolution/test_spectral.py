import numpy as np
import pytest

from krism.deconvolution import deconvolve_spectrum
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import OpticsDesign
from krism.metrics import reconstruction_snr

NM = np.linspace(400, 700, 96)
BLUR = design_optics(OpticsDesign(), 15, (1, 1), NM).spectral_blur
TUNGSTEN = (NM / 700) ** 3
LINES = sum(np.exp(-(((NM - centre) / 4) ** 2)) for centre in (436, 546, 611))


def noisy(spectrum, share):
    clean = BLUR @ spectrum
    deviation = share * np.abs(clean).max()
    return clean + np.random.default_rng(0).normal(0, deviation, len(clean)), deviation**2


@pytest.mark.parametrize("method", ["wiener", "smooth", "nonnegative"])
def test_without_noise_it_is_exact_to_both_ends(method):
    spectrum = TUNGSTEN + LINES
    assert deconvolve_spectrum(BLUR @ spectrum, BLUR, method) == pytest.approx(spectrum, abs=1e-6)


def test_eta_is_that_of_the_papers_objective():
    measured, eta, scale = noisy(LINES, 0.05)[0], 30.0, BLUR.max()
    found = deconvolve_spectrum(measured, BLUR, "smooth", weight=eta)
    code, difference = BLUR / scale, np.diff(np.eye(len(NM)), axis=0)
    slope = code.T @ (code @ found - measured / scale) + 2 * eta * difference.T @ difference @ found
    assert slope == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ["wiener", "smooth"])
@pytest.mark.parametrize("spectrum", [TUNGSTEN, LINES, np.sin(NM / 20)])
@pytest.mark.parametrize("share", [0.003, 0.1])
def test_the_weight_from_the_noise_is_near_the_best(method, spectrum, share):
    measured, variance = noisy(spectrum, share)

    def snr(**options):
        return reconstruction_snr(spectrum, deconvolve_spectrum(measured, BLUR, method, **options))

    assert snr(variance=variance) > max(snr(weight=w) for w in np.logspace(-6, 4, 16)) - 5


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_non_negativity_helps_with_lines_in_any_unit(unit):
    measured, variance = noisy(unit * LINES, 0.1)
    free, bound = (
        deconvolve_spectrum(measured, BLUR, method, variance=variance) / unit
        for method in ("smooth", "nonnegative")
    )
    assert free.min() < 0 <= bound.min()
    assert reconstruction_snr(LINES, bound) > reconstruction_snr(LINES, free) + 2


def test_unknown_samples_are_ignored():
    measured, variance = noisy(TUNGSTEN, 0.003)
    variance = np.full(len(measured), variance)
    measured[300:305], variance[300:305] = 50, np.inf
    assert reconstruction_snr(TUNGSTEN, deconvolve_spectrum(measured, BLUR, variance=variance)) > 35


def test_none_keeps_the_blur_and_the_level():
    assert deconvolve_spectrum(BLUR @ np.full(len(NM), 2), BLUR, "none") == pytest.approx(2)
    assert deconvolve_spectrum(BLUR @ LINES, BLUR, "none").max() < 0.4


@pytest.mark.parametrize("options", [{"method": "tv"}, {"weight": -1}, {"weight": np.nan}])
def test_bad_choices_are_refused(options):
    with pytest.raises(InputError):
        deconvolve_spectrum(BLUR @ LINES, BLUR, **options)
