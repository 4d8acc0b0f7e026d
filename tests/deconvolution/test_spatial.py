import numpy as np
import pytest
from scipy import ndimage

from krism.deconvolution import deconvolve_image
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import OpticsDesign
from krism.metrics import psnr
from krism.model.blur import BORDERS, Convolution

METHODS = ["wiener", "richardson-lucy", "tv"]
PATCHES = np.kron(np.random.default_rng(0).random((4, 5)), np.ones((9, 10)))
# Lopsided, so that a flipped PSF shows.
PSF = design_optics(OpticsDesign(), 15, (4, 25), [550]).psfs[0] * np.linspace(0.4, 1.6, 49)


def blurred(image, deviation, mode="constant"):
    noise = np.random.default_rng(1).normal(0, deviation, image.shape)
    return ndimage.convolve(image, PSF, mode=mode) + noise


@pytest.mark.parametrize("border", BORDERS)
def test_the_blur_has_its_adjoint(border):
    rng = np.random.default_rng(2)
    blur, (x, y) = Convolution(rng.random((4, 30)), (7, 9), border), rng.random((2, 7, 9))
    assert np.vdot(blur(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)))


@pytest.mark.parametrize(("border", "mode"), [("black", "constant"), ("mirror", "reflect")])
def test_without_noise_wiener_is_exact_up_to_the_borders(border, mode):
    found = deconvolve_image(blurred(PATCHES, 0, mode), PSF, border=border)
    assert found == pytest.approx(PATCHES, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("image", [PATCHES, PATCHES - 0.5, -1e6 * PATCHES])
@pytest.mark.parametrize(("border", "mode"), [("black", "constant"), ("mirror", "reflect")])
def test_every_method_sharpens_an_image_of_any_sign(method, image, border, mode):
    deviation = 0.003 * np.abs(image).max()
    measured = blurred(image, deviation, mode)
    found = deconvolve_image(measured, PSF, method, variance=deviation**2, border=border)
    assert psnr(image, found) > psnr(image, measured / PSF.sum()) + 10


@pytest.mark.parametrize("deviation", [0.01, 0.1])
def test_the_wiener_weight_from_the_noise_is_near_the_best(deviation):
    measured = blurred(PATCHES, deviation)
    best = max(
        psnr(PATCHES, deconvolve_image(measured, PSF, weight=w)) for w in np.logspace(-4, 0, 9)
    )
    assert psnr(PATCHES, deconvolve_image(measured, PSF, variance=deviation**2)) > best - 0.5


def test_total_variation_beats_wiener_on_flat_patches():
    measured = blurred(PATCHES, 0.02)
    wiener, tv = (deconvolve_image(measured, PSF, m, variance=0.02**2) for m in ("wiener", "tv"))
    assert psnr(PATCHES, tv) > psnr(PATCHES, wiener) + 5


def test_richardson_lucy_keeps_light_non_negative():
    stars = np.zeros((20, 50))
    stars[5, 10] = stars[12, 30] = 1
    found = deconvolve_image(blurred(stars, 0), PSF, "richardson-lucy")
    assert found.min() >= 0
    assert found == pytest.approx(stars, abs=0.02)


def test_a_hot_pixel_leaves_no_mark():
    measured, variance = blurred(PATCHES, 1e-3), np.full(PATCHES.shape, 1e-6)
    measured[13, 14], variance[13, 14] = 30, 1e30
    assert deconvolve_image(measured, PSF, variance=variance) == pytest.approx(PATCHES, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "smooth"},
        {"border": "wrap"},
        {"iterations": 0},
        {"method": "richardson-lucy", "weight": 1},
    ],
)
def test_bad_choices_are_refused(options):
    with pytest.raises(InputError):
        deconvolve_image(PATCHES, PSF, **options)
