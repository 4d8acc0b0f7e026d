"""The model of real liquid crystal, against its physics."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from krism import Optics, PanelColour
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design, OpticsDesign, PanelDesign, RotatorDesign
from krism.instrument.geometry import Affine, SmoothMap
from krism.instrument.liquid_crystal import PanelResponse, missed_share
from krism.model.pupil import line_spread

NM = np.linspace(400, 700, 31)
PANEL = PanelDesign(half_waves=1.0, contrast=1e9)
RESPONSE = PanelResponse.nominal(PANEL, NM)
OPTICS = design_optics(OpticsDesign(), 15, (6, 7), NM, panel=PANEL)


def test_a_half_wave_at_550_nm_passes_about_half_of_the_blue():
    assert RESPONSE.transmission[255, [0, 15, 30]] == pytest.approx([0.52, 1, 0.86], abs=0.02)
    assert RESPONSE.transmission[:, 15] == pytest.approx(np.linspace(0, 1, 256), abs=1e-6)


def test_white_is_where_the_blue_end_peaks_whichever_way_the_levels_run():
    white = RESPONSE.first_peak_level()
    assert RESPONSE.phase_rad[white, 0] == pytest.approx(np.pi / 2, abs=0.01)
    assert PanelResponse(NM, RESPONSE.transmission[::-1]).first_peak_level(255) == 255 - white
    two_peaks = np.sin(2.5 * np.outer(np.linspace(0, np.pi / 2, 256), 550 / NM)) ** 2
    assert PanelResponse(NM, two_peaks).first_peak_level() == pytest.approx(74, abs=1)


def test_a_twisted_cell_misses_what_gooch_and_tarry_say_in_its_low_state_only():
    rotator, nm = RotatorDesign(exact_nm=550.0), np.array([400.0, 550.0, 700.0])
    assert missed_share(rotator, "spectrum", nm) == pytest.approx([0.094, 0, 0.077], abs=1e-3)
    assert not missed_share(rotator, "image", nm).any()


def test_the_terms_give_each_band_its_own_mask_and_code():
    rng, white = np.random.default_rng(0), RESPONSE.first_peak_level()
    passed = RESPONSE.transmission / RESPONSE.transmission[white]
    values = RESPONSE.transmission.sum(axis=1) / RESPONSE.transmission[white].sum()
    mask, code = rng.integers(white + 1, size=(6, 7)), rng.integers(white + 1, size=OPTICS.samples)

    by_band = np.einsum("kij,kb->ijb", OPTICS.mask_terms(values[mask]), OPTICS.mask_colours)
    assert len(OPTICS.mask_colours) <= 3
    assert by_band == pytest.approx(passed[mask], abs=2e-3)
    assert np.abs(passed[mask] - values[mask][..., None]).max() > 0.1
    weights = np.sum(passed[code] * OPTICS.spectral_blur, axis=0)
    assert OPTICS.band_weights(values[code]) == pytest.approx(weights, abs=5e-4)


def test_the_array_bench_renders_colour_and_flicker():
    optics = replace(OPTICS, psfs=np.ones((1, 1, 1)), psf_nm=[550], spectrum_gain=NM / 700)
    cube, level = np.random.default_rng(0).random((6, 7, 31)), 90
    passed = RESPONSE.transmission[level] / RESPONSE.transmission[RESPONSE.first_peak_level()]
    mask = np.full((6, 7), optics.panel.values[level + 1])
    expected = optics.spectral_blur @ (cube.sum(axis=(0, 1)) * passed * NM / 700)
    assert ArrayBench(cube, optics, None).spectrum(mask)[0] == pytest.approx(expected, rel=5e-3)

    bench = ArrayBench(cube, replace(optics, flicker=0.01), None)
    sums = np.array([bench.spectrum(mask)[0].sum() for _ in range(300)])
    assert sums.std() / sums.mean() == pytest.approx(0.01, rel=0.15)


def test_a_line_spread_is_the_pupils_diffraction_pattern():
    cells = np.array([1, 1, 0, 0.5j, 1])
    per_um = (np.arange(-81 * 20, 81 * 20) + 0.5) / 40 * 15 / (550 * 100)
    field = np.exp(-2j * np.pi * per_um[:, None] * 400 * np.arange(5)) @ cells
    light = np.abs(field * np.sinc(per_um * 400)).reshape(81, 40) ** 2
    expected = light.sum(axis=1) / light.sum()
    assert line_spread(cells, 400, 550, 100, 15, 40) == pytest.approx(expected, abs=5e-4)


def test_a_ramp_of_phase_moves_the_image_as_a_prism_does():
    open_slot = design_optics(OpticsDesign(aperture_code="1" * 32), 15, (3, 200), NM)
    values = np.linspace(0, 1, 256)
    phase_only = PanelColour(values, np.ones((256, 31)), np.outer(40 * values, np.ones(31)))
    optics = replace(open_slot, panel=phase_only)
    spread = (
        optics.psfs.sum(axis=1)[8] + optics.spread_changes(np.linspace(0, 1, optics.samples))[15]
    )
    rad_per_um = 40 / (15 * (optics.samples - 1))
    moved_px = rad_per_um * 550 * 100 / (2 * np.pi) / 15
    near = np.arange(-3, 8)
    core = spread[len(spread) // 2 + near]
    assert near @ core / core.sum() == pytest.approx(moved_px, abs=0.06)


def test_the_nominal_calibration_takes_colour_from_the_design_only_if_stated(small_design):
    plain = Calibration.nominal(small_design)
    assert plain.optics().panel is plain.optics().spectrum_gain is plain.spectrum_leak is None
    rotator = small_design.input_rotator.model_copy(update={"exact_nm": 550.0})
    panel = small_design.panel.model_copy(update={"half_waves": 0.97})
    design = small_design.model_copy(
        update={"panel": panel, "input_rotator": rotator, "output_rotator": rotator}
    )
    known = Calibration.nominal(design)
    assert known.panel.phase_rad[known.level_range[1], 0] == pytest.approx(np.pi / 2, abs=0.01)
    assert known.optics().spectrum_gain[0] == pytest.approx((1 - 0.094) ** 2, abs=2e-3)
    assert known.spectrum_leak[0] == pytest.approx(0.094**2 + 0.82 / 400, abs=2e-4)
    assert plain.conflicts(design) == []


def test_a_smooth_map_follows_a_distortion_there_and_back():
    def distorted(points):
        off = points - 275
        return 1.9 * (points + 3 * off * np.sum(off**2, axis=-1, keepdims=True) / 390**3) + 40

    bent, turn = (
        SmoothMap.of(distorted, [(0, 0), (549, 559)]),
        Affine.through([[0, 1], [1, 0]], (0, 0), (5, 9)),
    )
    points = np.random.default_rng(0).uniform(10, 540, (50, 2))
    assert bent(points) == pytest.approx(distorted(points), abs=1e-6)
    assert bent.inverse()(distorted(points)) == pytest.approx(points, abs=1e-3)
    assert bent.then(turn)(points) == pytest.approx(turn(distorted(points)), abs=1e-6)
    assert turn.then(bent)(points) == pytest.approx(distorted(turn(points)), abs=1e-6)
    assert np.array(bent.grid((9, 9)))[:, 3, 8] == pytest.approx(distorted(np.array([3, 8])))


@pytest.mark.parametrize(
    ("tables", "limit"),
    [
        ({"optics": {"bands": 10**9}}, "2048"),
        ({"optics": {"rows": 10**9}, "camera": {"rows": 10**9}}, "8192"),
        ({"camera": {"readout_s": 1e12}}, "60"),
        ({"panel": {"rows": 1}}, "16"),
    ],
)
def test_a_design_beyond_any_bench_is_refused_with_its_limit(tables, limit):
    with pytest.raises(ValidationError, match=f"equal to {limit}"):
        Design(**tables)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"panel": np.ones((256, 2))}, "PanelColour"),
        ({"panel": OPTICS.panel}, "2 columns"),
        ({"pupil": OPTICS.pupil}, "one for each sample"),
        ({"spectrum_gain": [1, 0]}, "2 positive"),
        ({"flicker": -0.1}, "flicker"),
    ],
)
def test_real_parts_that_do_not_fit_the_optics_are_named(part, message):
    with pytest.raises(InputError, match=message):
        Optics((4, 6), [500, 600], np.eye(2), np.ones((1, 1, 1)), [550], **part)
