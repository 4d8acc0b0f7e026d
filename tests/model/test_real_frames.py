"""The model against the simulated bench, which renders real parts from physics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from krism.array_bench import ArrayBench
from krism.instrument.calibration import Calibration
from krism.instrument.clipping import pile_up
from krism.instrument.design import Design
from krism.instrument.exposure import shots_for
from krism.instrument.frame_log import FrameLog
from krism.instrument.reduction import Reducer
from krism.instrument.sensor import Glare, GlareFilter, RowOffsets, Sensor
from krism.model.frames import Request
from krism.model.noise import unknown
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.truth import true_calibration

SCENE = np.kron(np.random.default_rng(0).random((7, 8, 4)) ** 2, np.ones((16, 15, 1)))


def grey_patterns(optics):
    rows, columns = np.indices(optics.shape)
    for turns in (0, 1, 2, 3):
        yield Request("spectrum", 0.55 + 0.45 * np.cos(turns * (rows + columns) / 40))
    for turns in (0, 1, 2, 3, 4):
        yield Request("image", np.cos(turns * np.linspace(0, 2, optics.samples)) ** 2)


def predicted(exact, frame):
    if frame.product == "image":
        return exact.image(np.minimum(frame.pattern, 1))[0]
    return exact.optics.spectrum_of(frame, exact.blurred, np.eye(exact.optics.bands))


def errors(bench, known):
    """By product, the RMS by which frames depart from the model beyond their noise, as a share."""
    shots = shots_for(grey_patterns(known.optics()), known, method="m")
    frames = DirectRig(bench).run(shots, known.drive)[0]
    exact = ArrayBench(bench.scene.cube(), known.optics(), None, pattern_diffraction=True)
    found = {}
    for product in ("image", "spectrum"):
        own = [frame for frame in frames if frame.product == product]
        values, variance = np.array([(f.values, f.variance) for f in own], float).swapaxes(0, 1)
        expected = np.array([predicted(exact, frame) for frame in own])
        good = ~unknown(values, variance)
        values, expected = values[good], expected[good]
        misfit = values - expected * (values @ expected) / (expected @ expected)
        found[product] = np.sqrt(max(np.mean(misfit**2 - variance[good]), 0) / np.mean(values**2))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "left_out", "product"),
    [
        ({"panel_colour": 1}, {"panel": None}, "spectrum"),
        ({"panel_colour": 1, "panel_phase": 1}, "phase", "image"),
        ({"rotator_colour": 1}, {"spectrum_colour": None}, "spectrum"),
        ({"rotator_colour": 1}, {"spectrum_leak": None}, "spectrum"),
        ({"rotator_colour": 1}, {"image_leak": None}, "image"),
        ({"glare": 3}, {"glare": None}, "image"),
    ],
)
def test_each_term_explains_what_its_part_does_to_frames(small_design, effects, left_out, product):
    tables = small_design.model_dump()
    tables["camera"] |= {"bits": 16, "full_well_e": 1e7, "read_noise_e": 100.0}
    if "rotator_colour" in effects:
        tables["input_rotator"]["contrast"] = 30.0
    else:
        tables["input_rotator"]["contrast"] = tables["output_rotator"]["contrast"] = 1e6
    bench = OpticalBench(
        Design(**tables), 2, SCENE, pattern_diffraction=True, effect_scales=effects
    )
    known = true_calibration(bench)
    if left_out == "phase":
        left_out = {"panel": replace(known.panel, phase_rad=None)}
    modelled = errors(bench, known)
    assert max(modelled.values()) < 0.008
    assert errors(bench, replace(known, **left_out))[product] > 2.5 * modelled[product]


@pytest.mark.slow
@pytest.mark.parametrize("scatters", [True, False])
def test_a_masks_scatter_is_undone_only_where_there_is_any(small_design, scatters):
    def stripes(optics):
        yield Request("image", np.ones(optics.samples))
        yield Request("spectrum", np.ones(optics.shape) * (np.arange(optics.shape[1]) % 24 < 12))

    effects = ["rotator_colour", *["mask_diffraction"] * scatters]
    bench = OpticalBench(small_design, 2, SCENE, realistic=effects)
    known = true_calibration(bench)
    shots = shots_for(stripes(known.optics()), known, method="m")
    frames, captures = DirectRig(bench).run(shots, known.drive)
    raw = FrameLog(known).read([c for c in captures if c.shot.stream == "primary"][-1]).frame
    expected = predicted(ArrayBench(bench.scene.cube(), known.optics(), None), raw)

    def error(values):
        return np.linalg.norm(values * (values @ expected) / (values @ values) - expected)

    assert error(frames[-1].values) < (1 / 3 if scatters else 1) * error(raw.values)


def test_a_sensors_faults_are_taken_out_of_its_counts(small_design):
    rng, shape = np.random.default_rng(0), small_design.camera.shape
    light, gain = rng.uniform(0, 3800, shape), rng.normal(1, 0.015, shape)
    offsets = rng.normal(0, 2, shape)
    counts = 64 + offsets + light * gain * (1 - 0.01 * light * gain / 4095)
    nominal = Calibration.nominal(small_design)
    sensor = replace(nominal.sensor, pixel_gain=gain, offset_counts=offsets, bend=(0.01, 2e-4))
    stored = Calibration.from_bytes(replace(nominal, sensor=sensor).to_bytes())
    np.testing.assert_allclose(Reducer(stored).light(counts, 0.01), light, rtol=6e-4, atol=0.2)


def test_glare_is_taken_out():
    light = np.zeros((90, 140), np.float32)
    light[20:50, 100:] = 1000
    halos = [ndimage.gaussian_filter(light, sigma, mode="constant") for sigma in (4, 30)]
    frame = 0.97 * light + 0.01 * halos[0] + 0.02 * halos[1]
    found = GlareFilter(Glare((0.01, 0.02), (4, 30)), light.shape).remove(frame)
    assert np.abs(found - light).max() < 0.03 * np.abs(frame - light).max()


@pytest.mark.parametrize(("stray_counts", "most_left"), [(0, 0.5), (30, 1.05)])
def test_row_offsets_go_and_stray_light_is_not_taken_for_them(stray_counts, most_left):
    rng, unlit = np.random.default_rng(0), np.arange(400) >= np.full((500, 1), 200)
    offsets = rng.normal(0, 2, (500, 1))
    before = offsets + rng.normal(0, 4, unlit.shape) + unlit * stray_counts * rng.random((500, 1))
    frame = before.astype(np.float32)
    variance = RowOffsets(unlit, 2, 4).remove(frame)
    left = offsets + (frame - before)[:, :1]
    assert left.std() < most_left * offsets.std()
    assert np.sqrt(variance) == pytest.approx(left.std(), rel=0.5)


@pytest.mark.parametrize("pixels", [12, 300, 100_000])
def test_a_pile_up_shows_a_ceiling_and_photon_noise_does_not(pixels):
    rng, sensor = np.random.default_rng(0), Sensor(2.5, 4, 64)
    for _ in range(20):
        electrons = rng.poisson(9500, pixels)
        counts = np.round(64 + electrons / 2.5 + rng.normal(0, 4, pixels)).astype(np.uint16)
        assert pile_up(counts, sensor, 4095) == np.inf
        assert pile_up(np.minimum(counts, 3830), sensor, 4095) == 3830
    if pixels > 100:
        full_wells = 64 + np.minimum(electrons, 9400) / 2.5 + rng.normal(0, 4, pixels)
        assert 3780 < pile_up(np.round(full_wells).astype(np.uint16), sensor, 4095) < 3824
