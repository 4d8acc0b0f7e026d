import dataclasses

import numpy as np
import pytest

from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.instrument.darks import DarkLevel
from krism.instrument.geometry import Affine
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shot
from krism.model.noise import unknown

EXPOSURE_S = 0.0015


def measure(rig, reducer, product, pattern):
    levels = reducer.levels(product, pattern)
    capture = rig.take(Shot(product, levels, EXPOSURE_S), reducer.calibration.drive)
    return reducer.shown(product, levels), *reducer.reduce(product, capture.counts, EXPOSURE_S)


def test_the_products_of_a_misaligned_bench_are_adjoint(rig, calibration):
    reducer, samples_nm = Reducer(calibration), calibration.samples_nm
    corner = np.zeros(calibration.shape)
    corner[:40, 70:] = 1
    for code, mask in ((samples_nm < 520, corner), (np.sin(samples_nm / 9) ** 2, 1 - corner)):
        code, image, _ = measure(rig, reducer, "image", code.astype(float))
        mask, spectrum, _ = measure(rig, reducer, "spectrum", mask)
        assert np.vdot(mask, image) == pytest.approx(code @ spectrum, rel=0.015)


def test_a_spectrum_obeys_the_optics(rig, calibration):
    # The middle of one quarter, where the blur brings in little of the others.
    mask = np.zeros(calibration.shape)
    mask[5:50] = 1
    spectrum = measure(rig, Reducer(calibration), "spectrum", mask)[1]
    expected = calibration.optics().spectral_blur @ rig.bench.scene.spectra[:2].sum(axis=0)
    assert spectrum / spectrum.sum() == pytest.approx(expected / expected.sum(), abs=3e-4)


@pytest.mark.parametrize("product", ["image", "spectrum"])
def test_the_variance_is_that_between_frames(rig, calibration, product):
    reducer = Reducer(calibration)
    pattern = np.ones(calibration.optics().pattern_shape(product))
    frames = np.array([measure(rig, reducer, product, pattern)[1:] for _ in range(12)])
    values, variance = frames[:, 0], frames[0, 1]
    known = ~unknown(values[0], variance)
    ratio = np.mean(values.var(axis=0, ddof=1)[known] / variance[known])
    # A spectrum's samples share their edge pixels, which moves some variance into covariance.
    assert (0.95 if product == "image" else 0.75) < ratio < 1.05


def test_the_look_up_table_undoes_the_grey_response(rig, calibration):
    reducer, truth = Reducer(calibration), rig.bench.errors.transmission(calibration.design)
    for wanted in np.linspace(0, 1, 9):
        levels = reducer.levels("image", np.full(len(calibration.samples_nm), wanted))
        assert truth[levels[135, 240]] == pytest.approx(wanted, abs=0.005)
        assert reducer.shown("image", levels) == pytest.approx(wanted, abs=0.005)


def test_what_falls_off_the_panel_is_shown_as_nothing(design):
    nominal = Calibration.nominal(design)
    slid = Affine.through(np.eye(2), (0, 0), (0, 200))
    maps = {n: getattr(nominal, n).then(slid) for n in ("field_to_panel", "rainbow_to_panel")}
    reducer = Reducer(dataclasses.replace(nominal, **maps))
    for product in ("image", "spectrum"):
        ones = np.ones(nominal.optics().pattern_shape(product))
        shown = reducer.shown(product, reducer.levels(product, ones))
        assert shown[..., :20] == pytest.approx(1, abs=1e-3)
        assert not shown[..., -10:].any()


def test_hot_and_clipped_pixels_are_unknown(design):
    counts = np.full(design.camera.shape, 564, np.uint16)
    dark = np.full_like(counts, 64)
    counts[60, 120] = dark[60, 120] = 3000
    counts[30:90, 150] = design.camera.max_counts
    reducer = Reducer(Calibration.nominal(design)).with_darks([(dark, 0.5)])
    values, variance = reducer.reduce("image", counts, 0.5)
    assert np.count_nonzero(unknown(values, variance)) == 61
    assert values[52, 52] == 1000
    assert 1 <= np.count_nonzero(unknown(*reducer.reduce("spectrum", counts, 0.5))) <= 2


def test_a_hot_pixel_is_read_while_its_current_is_small_and_a_stuck_one_never(design):
    def frame(seconds, light=0):
        counts = np.full(design.camera.shape, 64 + light, np.uint16)
        counts[60, 120] += round(5000 * seconds) + light // 10
        counts[70, 130] = 900
        return counts

    reducer = Reducer(Calibration.nominal(design)).with_darks([(frame(t), t) for t in (2e-4, 0.1)])
    values, variance = reducer.reduce("image", frame(0.01, 1000), 0.01)
    assert np.argwhere(unknown(values, variance)).tolist() == [[62, 62]]
    assert values[52, 52] == pytest.approx(1.1 * values[52, 53], rel=1e-3)
    assert variance[52, 52] > variance[52, 53]
    assert unknown(*reducer.reduce("image", frame(0.3, 1000), 0.3))[52, 52]


def test_darks_remove_a_fixed_pattern_and_add_no_noise(design):
    rng, sensor = np.random.default_rng(0), Calibration.nominal(design).sensor
    noise = sensor.read_noise_counts
    for pattern_counts, left in ((0, 0.2 * noise), (5 * noise, noise)):
        black = rng.normal(70, pattern_counts, design.camera.shape)
        darks = [(rng.normal(black + 20 * t, noise), t) for t in (0.01, 1.0)]
        assert np.sqrt(np.mean(DarkLevel.of(sensor, darks).subtract(black + 10, 0.5) ** 2)) < left


def test_a_bad_pattern_is_refused(design):
    reducer = Reducer(Calibration.nominal(design))
    with pytest.raises(InputError, match=r"must be \(112, 120\)"):
        reducer.levels("spectrum", np.ones((3, 3)))
    with pytest.raises(InputError, match="NaN"):
        reducer.levels("spectrum", np.full((112, 120), np.nan))
