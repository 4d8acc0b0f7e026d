"""The model against the simulated bench, which renders real parts from physics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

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


def taken(bench, known, requests):
    """The raw frames, and the same after their correction."""
    frames, captures = DirectRig(bench).run(shots_for(requests, known, method="m"), known.drive)
    log = FrameLog.of([capture for capture in captures if capture.shot.stream == "dark"], known)
    raw = [log.read(capture) for capture in captures if capture.shot.stream == "primary"]
    return [reading.frame for reading in raw if not reading.clipped], frames


def error(bench, optics, frames, product):
    """The RMS by which frames depart from the operator beyond their noise, as a share."""
    own = [frame for frame in frames if frame.product == product]
    values, variance = np.array([(f.values, f.variance) for f in own], float).swapaxes(0, 1)
    expected = (optics.operator(own) @ bench.scene.cube().ravel()).reshape(values.shape)
    good = ~unknown(values, variance)
    values, expected = values[good], expected[good]
    misfit = values - expected * (values @ expected) / (expected @ expected)
    return np.sqrt(max(np.mean(misfit**2 - variance[good]), 0) / np.mean(values**2))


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
    raw, _ = taken(bench, known, grey_patterns(known.optics()))
    modelled = {one: error(bench, known.optics(), raw, one) for one in ("image", "spectrum")}
    assert max(modelled.values()) < 0.008
    lacking = replace(known, **left_out)
    if left_out.keys() & {"panel", "glare"}:  # these change the frames too
        raw, _ = taken(bench, lacking, grey_patterns(lacking.optics()))
    assert error(bench, lacking.optics(), raw, product) > 2.5 * modelled[product]


@pytest.mark.slow
@pytest.mark.parametrize("scatters", [True, False])
def test_a_masks_scatter_is_modelled_and_undone_where_there_is_any(small_design, scatters):
    def stripes(optics):
        yield Request("image", np.ones(optics.samples))
        yield Request("spectrum", np.ones(optics.shape) * (np.arange(optics.shape[1]) % 24 < 12))

    effects = ["rotator_colour", *["mask_diffraction"] * scatters]
    bench = OpticalBench(small_design, 2, SCENE, realistic=effects)
    known = true_calibration(bench)
    optics, wrong = (
        replace(known, mask_scatter=float(x)).optics() for x in (scatters, not scatters)
    )
    raw, undone = taken(bench, known, stripes(optics))
    assert undone[-1].corrected
    undone = [replace(undone[-1], variance=raw[-1].variance)]
    mistaken = error(bench, wrong, raw, "spectrum")
    assert error(bench, optics, raw, "spectrum") < mistaken / 3
    assert error(bench, optics, undone, "spectrum") < mistaken / 3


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
