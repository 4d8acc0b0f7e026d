import numpy as np
import pytest
from scipy.signal import convolve2d

from krism import Optics
from krism.array_bench import CAMERAS, PEAK_FILL, RAINBOW_ROWS, ArrayBench
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import Design

RNG = np.random.default_rng(0)
CUBE = RNG.random((9, 14, 3))
OPTICS = Optics((9, 14), [400, 500, 600], RNG.random((5, 3)), RNG.random((2, 4, 41)), [400, 600])


def test_products_follow_the_bench_contract_without_wrapping():
    psfs = [OPTICS.psfs[0], OPTICS.psfs.mean(axis=0), OPTICS.psfs[1]]
    blurred = np.stack([convolve2d(CUBE[..., b], psfs[b])[2:11, 20:34] for b in range(3)], axis=2)
    bench = ArrayBench(CUBE, OPTICS, camera=None)
    code, mask = np.linspace(0, 1, 5), CUBE[..., 0]
    assert bench.image(code)[0] == pytest.approx(blurred @ OPTICS.spectral_blur.T @ code)
    assert bench.spectrum(mask)[0] == pytest.approx(
        OPTICS.spectral_blur @ np.tensordot(mask, blurred, axes=2)
    )
    assert bench.frames == 2


@pytest.mark.parametrize("camera", CAMERAS)
@pytest.mark.parametrize(("product", "rows"), [("image", 1), ("spectrum", RAINBOW_ROWS)])
def test_noise_is_that_of_a_nearly_full_well_and_is_reported(camera, product, rows):
    bench, pattern = ArrayBench(CUBE, OPTICS, camera), np.ones(OPTICS.pattern_shape(product))
    truth = getattr(ArrayBench(CUBE, OPTICS, None), product)(pattern)[0]
    values, variances = np.array([getattr(bench, product)(pattern) for _ in range(500)]).swapaxes(
        0, 1
    )

    peak_e = PEAK_FILL * CAMERAS[camera].full_well_e * rows
    assert bench.exposure == pytest.approx(500 * peak_e / truth.max())
    assert np.mean((values - truth) ** 2 / variances) == pytest.approx(1, abs=0.1)
    peak_variance = (peak_e + rows * CAMERAS[camera].read_noise_e ** 2) * (
        truth.max() / peak_e
    ) ** 2
    assert variances.mean(axis=0).max() == pytest.approx(peak_variance, rel=0.01)


def test_images_have_12_bits_and_patterns_8():
    bench = ArrayBench(CUBE, OPTICS, seed=3)
    values = bench.image(np.full(5, 0.501))[0]
    counts = values * bench.exposure * 4095 / 1e4
    assert counts == pytest.approx(np.round(counts))
    assert np.array_equal(values, ArrayBench(CUBE, OPTICS, seed=3).image(np.full(5, 0.503))[0])


def test_a_code_with_edges_spreads_a_point_and_an_even_one_does_not():
    design = Design()
    optics = design_optics(design.optics, 15, (31, 335), [500, 550, 600])
    point = np.zeros((31, 335, 3))
    point[15, 167, 1] = 1
    plain = ArrayBench(point, optics, None)
    shaded = ArrayBench(point, optics, None, pattern_diffraction=design)

    grey = np.full(optics.samples, 0.5)
    assert shaded.image(grey)[0] == pytest.approx(plain.image(grey)[0], abs=1e-6)
    half = np.arange(optics.samples) < optics.samples / 2
    sharp, soft = plain.image(half)[0], shaded.image(half)[0]
    assert soft.sum() == pytest.approx(sharp.sum())
    assert soft.max() < 0.8 * sharp.max()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ArrayBench(CUBE[1:], OPTICS), "optics call for"),
        (lambda: ArrayBench(CUBE * np.nan, OPTICS), "NaN"),
        (lambda: ArrayBench(CUBE, OPTICS, "10k"), "10ke, 60dB"),
        (lambda: ArrayBench(CUBE, OPTICS, pattern_diffraction=Design()), "made these optics"),
        (lambda: ArrayBench(CUBE, OPTICS).image(np.full(5, -0.1)), "0..1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
