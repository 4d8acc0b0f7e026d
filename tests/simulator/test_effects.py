"""Each effect of real parts against the law that it follows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from krism.errors import InputError
from krism.instrument.design import CameraDesign, Design
from krism.instrument.shots import Shot
from sim_iocs.builtin_scenes import load_scene
from sim_iocs.effects import EFFECTS, RANGES, Effects
from sim_iocs.glass import through_lenses
from sim_iocs.hidden import HiddenErrors, TrueSensor
from sim_iocs.image_plane import Pupil
from sim_iocs.panel import Panel
from sim_iocs.sensor import Sensor

GREY = np.ones((112, 120, 2))
LINES_NM = (488, 532, 670)


def changed(design, **tables):
    dumped = design.model_dump()
    return Design(**dumped | {name: dumped[name] | keys for name, keys in tables.items()})


@pytest.fixture(scope="module")
def bench_with(lab, quiet_design):
    """Seed 0 with no ghost and only the given effects, at the given sizes."""
    sharp = {"contrast": 1e9}
    clean = changed(quiet_design, input_rotator=sharp, output_rotator=sharp)
    return lambda scene=GREY, tables={}, **sizes: lab(
        changed(clean, **tables), scene=scene, realistic=Effects(sizes)
    )


def line(bench, nm, path="spectrum", levels=None, **state):
    return bench.light(path, levels, 0.02, **{"target": "white", "filter": str(nm), **state})


def retardance(level, nm):
    at_550 = 2 * np.arcsin(np.sqrt(level / 255) * np.sin(0.97 * np.pi / 2))
    return at_550 * 550 / nm * (1 + 3e4 / nm**2) / (1 + 3e4 / 550**2)


def test_an_effect_keeps_its_size_and_the_seed_its_errors_whatever_else_is_on(lab, small_design):
    everything = Effects.draw(3, True)
    for name in EFFECTS:
        assert Effects.draw(3, [name]).sizes == {name: everything.size(name)}
        assert Effects.draw(3, [], {name: 3}).size(name) == 3 * everything.size(name)
    errors = lab(small_design, 3, GREY, realistic=set(EFFECTS) - {"panel_latency"}).bench.errors
    assert replace(errors, effects=Effects()) == HiddenErrors.draw(small_design, 3)


def test_the_seeds_span_each_range():
    draws = [Effects.draw(seed, True) for seed in range(1, 60)]
    for name, (low, high, _) in ((name, limits) for name, limits in RANGES.items() if limits):
        sizes = [effects.size(name) for effects in draws]
        assert (min(sizes), max(sizes)) == pytest.approx((low, high), abs=0.15 * (high - low))
    assert {effects.signed("panel_phase") for effects in draws} == {-1, 1}


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"realistic": ["glaer"]}, "glaer.*glare"),
        ({"effect_scales": {"glare": -1}}, "glare"),
        ({"panel_settle_s": 3}, "0 to 2"),
        ({"camera_ceiling": 5000}, "4095"),
    ],
)
def test_an_unknown_effect_or_an_impossible_part_is_refused(lab, small_design, options, named):
    with pytest.raises(InputError, match=named):
        lab(small_design, scene=GREY, **options)


@pytest.mark.parametrize("camera", ["camera", "aux_camera"])
@pytest.mark.parametrize("path", ["image", "spectrum"])
@pytest.mark.slow
def test_the_panel_passes_the_square_sine_of_half_its_retardance(bench_with, path, camera):
    ideal, real = bench_with(), bench_with(panel_colour=1.0)
    for nm, level in zip(LINES_NM, (255, 60, 200), strict=True):
        levels = np.full_like(ideal.white, level)
        passed = line(real, nm, path, levels, camera=camera).sum()
        expected = 1e-3 + 0.999 * np.sin(retardance(level, nm) / 2) ** 2
        assert passed / line(ideal, nm, path, camera=camera).sum() == pytest.approx(expected, 3e-3)


def test_a_white_for_green_passes_half_of_the_blue_end_and_most_of_the_red(small_design):
    errors = replace(HiddenErrors.draw(small_design, 0), effects=Effects.draw(0, ["panel_colour"]))
    panel = Panel(small_design, errors)
    white, black = panel.terms[panel.states(np.array([[255, 0]], np.uint8))]
    colours = panel.transmission(np.array([400.0, 550.0, 700.0]))
    assert white @ colours == pytest.approx([0.6, 1, 0.83], abs=0.03)
    assert black @ colours == pytest.approx(1e-3, rel=1e-3)


def test_a_grey_code_diffracts_with_the_phase_of_half_its_retardance(bench_with):
    narrow = {"calibration": {"filters": [{"name": "532", "centre_nm": 532.0, "fwhm_nm": 0.3}]}}
    on_a_band = {"optics": {"bands": 76}}
    bench = bench_with(
        tables=narrow | on_a_band, pattern_diffraction=1, panel_colour=1.0, panel_phase=1
    )
    columns = np.random.default_rng(0).choice([40, 120, 255], 48).repeat(10).astype(np.uint8)
    light = line(bench, 532, "image", np.tile(columns, (270, 1)), target="pinhole")
    across = light[bench.design.field].sum(axis=0)

    place_um, x_um = np.arange(-479.5, 480), ((np.arange(120 * 8) + 0.5) / 8 - 60.5) * 15
    half = retardance(columns[np.rint(239.5 + 532 - 550 + place_um / 8).astype(int)], 532) / 2
    aperture = bench.design.optics.code_bits.repeat(60) * np.sin(half)

    def error(pupil):
        field = np.exp(-2j * np.pi * np.outer(x_um, place_um) / (532 * 40)) @ pupil
        spread = (np.abs(field) ** 2).reshape(120, 8).sum(axis=1)
        return (
            np.linalg.norm(across / across.sum() - spread / spread.sum())
            / spread.max()
            * spread.sum()
        )

    assert error(aperture * np.exp(1j * half)) < 0.04
    assert error(aperture) > 0.15


def test_uncut_tails_fall_as_the_square_of_the_distance(small_design):
    errors, nm = HiddenErrors.draw(small_design, 0), np.array([550.0])
    cut = Pupil(small_design, errors, nm).spreads.across[0]
    whole = Pupil(small_design, errors, nm, reach_px=(200, 1000)).spreads.across[0]
    bits = small_design.optics.code_bits
    edges = np.count_nonzero(np.diff(bits, prepend=0, append=0))
    # Each edge sends λf / (2π² W x) of the light beyond ±x.
    beyond = edges * 550 * 40 / (2 * np.pi**2 * bits.sum() * 60 * 15 * 200)
    assert len(cut) < 400
    assert 1 - whole[800:1201].sum() == pytest.approx(beyond, rel=0.1)


def test_uncut_tails_reach_from_one_side_of_the_field_to_the_other(bench_with):
    edge = np.zeros((112, 120, 2))
    edge[:, :4] = 1
    short = {"optics": {"aperture_code": "1", "bit_width_um": 480.0}}
    cut, whole = (
        bench.light("image", exposure_s=5e-4)[bench.design.field].sum(axis=0)
        for bench in (bench_with(edge, short), bench_with(edge, short, psf_tails=1))
    )
    assert whole[80:].sum() / whole[40:80].sum() == pytest.approx(1 / 3, rel=0.15)
    assert abs(cut[80:].sum()) < 0.05 * whole[80:].sum()


@pytest.mark.parametrize("cell", ["twisted", "retarder"])
def test_a_rotator_misses_the_share_that_theory_gives(bench_with, cell):
    kind = {"cell": cell, "contrast": 1e9}
    bench = bench_with(tables={"input_rotator": kind, "output_rotator": kind}, rotator_colour=0.0)
    crossed = replace(bench.truth.drive.image, input_volts=1.5)
    for nm in (488, 670):
        u = np.sqrt(3) * 550 / nm
        twisted = np.sin(np.pi / 2 * np.sqrt(1 + u**2)) ** 2 / (1 + u**2)
        missed = twisted if cell == "twisted" else np.cos(np.pi / 2 * 550 / nm) ** 2
        whole = line(bench, nm, "image").sum()
        assert line(bench, nm, crossed).sum() / whole == pytest.approx(missed, rel=0.02)
        assert line(bench, nm).sum() / whole == pytest.approx((1 - missed) ** 2 + missed**2, 2e-3)


def test_the_lamp_flickers_and_is_bluer_when_it_is_brighter(bench_with):
    bench = bench_with(lamp_flicker=0.01)
    frames = np.array([bench.light("spectrum").sum(axis=0) for _ in range(100)])
    blue, green, red = (np.log(frames[:, x - 4 : x + 4].sum(axis=1)) for x in (74, 128, 181))
    assert green.std() == pytest.approx(0.01, rel=0.2)
    assert np.polyfit(red, blue, 1)[0] == pytest.approx(650 / 450, rel=0.06)


@pytest.mark.slow
def test_ripple_averages_out_over_whole_periods_and_drift_is_slow(bench_with):
    bench = bench_with(panel_ripple=0.01)
    bench.rig.set_fault("lamp_level", 0.1)
    half = np.full_like(bench.white, 128)
    short, whole = (
        np.log([bench.light("image", half, seconds).sum() for _ in range(40)]).std()
        for seconds in (0.001, 1 / 60)
    )
    # At a quarter wave, d ln T / d ln δ = π/2.
    assert short == pytest.approx(0.01 * np.pi / 2 / np.sqrt(2), rel=0.2)
    assert whole < 1e-4
    panel, rng = bench_with(panel_drift=0.003).bench.panel, np.random.default_rng(0)
    drift = [panel.wander(frame, 0.01, rng) for frame in range(1000)]
    assert np.ptp(drift) == pytest.approx(0.006)
    assert np.abs(np.diff(drift)).max() < 1e-4


def test_crosstalk_draws_the_retardances_of_neighbours_together(bench_with):
    bench = bench_with(panel_crosstalk=0.1)
    stripes = bench.white.copy()
    stripes[1::2] = 0
    passed = bench.light("image", stripes).sum() / bench.light("image").sum()
    white = 0.97 * np.pi / 2
    expected = np.mean(1e-3 + np.sin(np.array([0.8, 0.2]) * white) ** 2) / np.sin(white) ** 2
    assert passed == pytest.approx(expected, rel=0.01)
    dot = np.zeros((70, 5), np.uint8)
    dot[32, 2] = 255
    even = Panel(bench.design, bench.bench.errors).states(dot).reshape(dot.shape)[31:34, 1:4]
    assert even / 4095 == pytest.approx(np.outer([0.1, 0.8, 0.1], [0.1, 0.8, 0.1]), abs=1e-3)


def test_an_uneven_panel_shows_most_at_mid_grey(bench_with):
    ideal, real = bench_with(), bench_with(panel_unevenness=0.05)
    half, inside = np.full_like(ideal.white, 128), np.s_[40:130, 100:190]
    state = {"camera": "aux_camera", "target": "white", "exposure_s": 3e-4}
    ratio = (
        real.light("spectrum", half, **state)[inside]
        / ideal.light("spectrum", half, **state)[inside]
    )
    on_panel = real.truth.panel_to_aux.inverse()(np.moveaxis(np.mgrid[inside], 0, -1))
    gap = ndimage.map_coordinates(real.bench.panel.thickness, np.moveaxis(on_panel, -1, 0), order=1)
    assert np.abs(real.bench.panel.thickness - 1).max() == pytest.approx(0.05, rel=1e-4)
    assert np.ptp(ratio) > 0.02
    assert ratio == pytest.approx(2 * np.sin(np.pi / 4 * gap) ** 2, abs=4e-3)


def test_a_striped_mask_sends_the_rainbow_into_the_orders_of_a_grating(bench_with):
    narrow = {"optics": {"aperture_code": "1", "bit_width_um": 120.0}}
    plain, real = bench_with(tables=narrow), bench_with(tables=narrow, mask_diffraction=1)
    assert line(real, 532) == pytest.approx(line(plain, 532), abs=1e-3 * line(plain, 532).max())
    stripes = plain.white * (np.arange(480) % 8 < 4).astype(np.uint8)
    profile = line(real, 532, levels=stripes).sum(axis=0)
    total = line(plain, 532, levels=stripes).sum()
    zero_px, order_px = 127.5 + (532 - 550) * 8 / 15, 532 * 40 / 64 / 15
    shares = [
        profile[np.abs(np.arange(256) - zero_px - order * order_px) < 11].sum() / total
        for order in (-1, 0, 1, 2)
    ]
    black = np.sqrt(1e-3)
    first = 2 * (1 - black) ** 2 / np.pi**2
    assert shares == pytest.approx([first, (1 + black) ** 2 / 2, first, 0], abs=0.015)


def test_a_curved_rainbow_moves_a_line_by_its_bow_and_its_curve(bench_with):
    plain, real = bench_with(), bench_with(rainbow_curvature=1.0)
    for nm, row in ((532, 64), (532, 16), (670, 64)):
        straight, moved = (ndimage.center_of_mass(line(b, nm)[row])[0] for b in (plain, real))
        height, place_nm = (row - 63.5) / 100, 550 + (straight - 127.5) * 15 / 8
        expected_nm = 4 * height**2 + ((place_nm - 550) / 150) ** 2 - 2 / 3
        assert (straight - moved) * 15 / 8 == pytest.approx(expected_nm, abs=0.08)
        mapped = real.truth.rainbow_to_camera((height, place_nm))
        assert mapped[1] == pytest.approx(moved, abs=0.05)


def test_distortion_grows_as_the_cube_of_the_radius(bench_with):
    spot = np.zeros((112, 120, 2))
    spot[14:19, 98:103] = 1
    centres = []
    for bench in (bench_with(spot), bench_with(spot, distortion=15.0)):
        light = bench.light("spectrum", exposure_s=3e-4, camera="aux_camera")
        on_aux = ndimage.center_of_mass(np.maximum(light - 0.3 * light.max(), 0))
        centres.append(on_aux)
        assert bench.truth.panel_to_aux(bench.truth.field_to_panel((16, 100))) == pytest.approx(
            on_aux, abs=0.5
        )
    moved_px = np.hypot(*np.subtract(*centres)) / bench.truth.panel_to_aux.scale * 8 / 15
    radius = np.hypot(16 - 55.5, 100 - 59.5) / np.hypot(56, 60)
    assert moved_px == pytest.approx(15 * 112 / 550 * radius**3, rel=0.1)


def test_focus_that_varies_with_colour_lowers_the_strehl_ratio_at_the_ends(small_design):
    fine = changed(small_design, camera={"pixel_um": 1.0, "columns": 4000})
    errors, nm = HiddenErrors.draw(fine, 0), np.array([400.0, 550.0, 700.0])
    sharp, soft = (
        Pupil(fine, replace(errors, effects=Effects(sizes)), nm, (50, 50)).spreads.down.max(axis=1)
        for sizes in ({}, {"chromatic_focus": 800.0})
    )
    edge_rad = np.pi * np.array([400, 0, 400]) * 750**2 / (nm * 40**2 * 1000)
    strehl = np.abs(np.exp(1j * np.outer(edge_rad, np.linspace(-1, 1, 999) ** 2)).mean(axis=1)) ** 2
    assert soft / sharp == pytest.approx(strehl, abs=0.005)


def test_a_wide_field_stop_lets_in_light_from_around_the_result(bench_with):
    plain, real = bench_with(), bench_with(wide_field_stop=30.0)
    shares = []
    for bench in (plain, real):
        image = bench.light("image", exposure_s=5e-4, target="white")
        rainbow = bench.light("spectrum", exposure_s=5e-4, target="white")
        shares.append(rainbow.sum() / image[bench.design.field].sum())
    assert shares[1] / shares[0] == pytest.approx(124 * 132 / (112 * 120), rel=2e-3)
    assert np.count_nonzero(image[64] > 100) == 132


@pytest.mark.slow
def test_filters_mask_and_pinhole_are_made_with_errors(bench_with):
    plain = bench_with()
    real = bench_with(filter_tolerance=0.2, pinhole_offset=0.5)
    ordered, made = line(plain, 670), line(real, 670)
    moved_px = ndimage.center_of_mass(made)[1] - ndimage.center_of_mass(ordered)[1]
    assert moved_px * 15 / 8 == pytest.approx(0.2 * 3, abs=0.02)
    assert made.sum() / ordered.sum() == pytest.approx(1.2, rel=0.01)
    spot = line(real, 532, "image", target="pinhole")[64:66, 128:130]
    assert spot == pytest.approx(spot.mean(), rel=0.01)

    profile = line(bench_with(printed_mask=5.0), 532)[64]
    bit_px = 127.5 + ((532 - 550) * 8 + (np.array([5.5, 10]) - 7.5) * 60) / 15
    bright, dark = profile[np.rint(bit_px).astype(int)]
    assert dark / bright == pytest.approx(0.005, rel=0.05)
    # Each of the four open bars is 5 µm narrow.
    open_um = 60 * plain.design.optics.code_bits.sum()
    width_um = open_um - 4 * 5 + 0.005 * (960 - open_um)
    assert profile.sum() / bright * 15 == pytest.approx(width_um, rel=0.003)


def frames(electrons, count=1, **sizes):
    design = CameraDesign(bits=16, full_well_e=1e9, read_noise_e=0.0)
    if "row_column_offsets" in sizes or "pixel_offsets" in sizes:
        design = CameraDesign(
            bits=16, full_well_e=6000.0, read_noise_e=0.0, black_level_counts=500.0
        )
    truth = TrueSensor(design.electrons_per_count, 0.0, design.black_level_counts)
    sensor = Sensor(design, truth, np.random.default_rng(0), Effects(sizes))
    light = np.broadcast_to(np.float32(electrons), design.shape)
    counts = np.array([sensor.read(light, 0.01, np.random.default_rng(n)) for n in range(count)])
    return (counts - design.black_level_counts) * design.electrons_per_count


def test_pixel_gains_are_fixed_and_the_response_bends():
    first, second = frames(5e8, 2, pixel_gain=0.01)
    assert first.std() / first.mean() == pytest.approx(0.01, rel=0.01)
    assert (first - second).std() < 0.01 * first.std()
    for fill in (0.1, 0.9):
        read = frames(fill * 1e9, nonlinearity=0.01).mean()
        assert read / (fill * 1e9) == pytest.approx(1 - 0.01 * fill, abs=1e-4)


def test_rows_and_columns_shift_in_each_frame_and_pixels_once():
    first, second = frames(0, 2, row_column_offsets=3.0)
    for axis in (0, 1):
        assert (first - second).mean(axis=axis).std() == pytest.approx(3 * np.sqrt(2), rel=0.1)
    first, second = frames(0, 2, pixel_offsets=3.0)
    assert first.std() == pytest.approx(3, rel=0.01)
    assert np.array_equal(first, second)


def test_glare_moves_its_share_into_a_gaussian_halo():
    light = np.zeros((560, 912), np.float32)
    light[200:360, 400:500] = 9e8
    halo = ndimage.gaussian_filter(light[::4, ::4], 0.15 * 560 / 4, mode="constant")
    seen = frames(light, glare=0.03)[0, ::4, ::4] - 0.97 * light[::4, ::4]
    assert seen == pytest.approx(0.03 * halo, abs=0.025 * 0.03 * float(halo.max()))


@pytest.mark.parametrize("options", [{"panel_settle_s": 0.25}, {"realistic": ["panel_latency"]}])
def test_a_slow_panel_keeps_its_old_picture_long_past_the_designs_time(lab, quiet_design, options):
    bench = lab(changed(quiet_design, panel={"settle_s": 0.05}), 1, GREY, **options)
    lit, settle_s = bench.light("image").sum(), bench.truth.drive.panel_settle_s
    assert 0.1 <= settle_s <= 0.3
    assert bench.light("image", 0 * bench.white, settle_s=settle_s - 0.06).sum() > 0.99 * lit
    assert bench.light("image", 0 * bench.white).sum() < 0.01 * lit


def test_a_low_ceiling_exchanged_ports_and_a_lens_cap(lab, small_design):
    bench = lab(small_design, scene=GREY, camera_ceiling=4000, without=["shutter"])
    assert bench.take("image", exposure_s=0.1).counts.max() == 4000
    bench.rig.set_fault("camera_ceiling", 4092)
    bench.bench.set_shutter(False, bench.rig.now_s)
    assert bench.bench.render("camera", bench.rig.now_s, 0.1).max() == 4092
    darks = [bench.take("image", exposure_s=0.1, shutter_open=False) for _ in range(3)]
    assert max(dark.counts.max() for dark in darks) < 100
    assert bench.rig.cap_moves == 1

    crossed = replace(bench.truth.drive.image, input_volts=1.5)
    straight, exchanged = (
        lab(small_design, scene=GREY, exchanged_rotators=on) for on in (False, True)
    )
    on_panel = exchanged.light(crossed, camera="aux_camera").sum(axis=0)
    rainbow = straight.light("image", camera="aux_camera").sum(axis=0)
    assert on_panel == pytest.approx(rainbow, abs=0.03 * rainbow.max())


def test_a_manual_polarizer_stays_where_the_hand_leaves_it(lab, quiet_design):
    bench = lab(quiet_design, 3, GREY, without=["polarizer"])
    best = bench.truth.drive.image
    crossed = replace(best, polarizer_deg=0.0, input_volts=bench.truth.drive.spectrum.input_volts)
    whole = bench.light(best).sum()
    assert bench.light(crossed).sum() < 0.006 * whole
    bench.rig.set_fault("polarizer_deg", best.polarizer_deg + 30)
    assert bench.light(crossed).sum() / whole == pytest.approx(0.25, abs=0.01)


@pytest.mark.slow
def test_a_restarted_bench_does_not_repeat_its_noise(lab, small_design):
    def noise(level, restarts):
        bench = lab(small_design, 2, GREY, restarts=restarts)
        levels = np.full_like(bench.white, level)
        return np.subtract(*(bench.light("image", levels, 1e-4) for _ in range(2))).ravel()

    first = noise(100, 0)
    assert np.array_equal(first, noise(100, 0))
    for other in (noise(101, 0), noise(100, 1)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.03


def test_the_basic_set_is_the_bench_without_the_further_flaws():
    basic, everything = Effects.draw(3, "basic").sizes, Effects.draw(3, True).sizes
    assert len(basic) == 24 and basic.items() <= everything.items()
    assert Effects.draw(3, ["basic", "dust"]).sizes.keys() - basic.keys() == {"dust"}


def test_infrared_passes_a_black_panel_on_both_paths_but_no_filter(bench_with):
    plain, leaky = bench_with(), bench_with(infrared=0.02)
    black, left = 0 * plain.white, np.s_[8:120, 68:150]
    expected = 0.02 * plain.light("image")[left].mean()
    for path in ("image", "spectrum"):
        added = leaky.light(path, black) - plain.light(path, black)
        assert added[left].mean() == pytest.approx(expected, rel=0.1)
    assert line(leaky, 532).sum() == pytest.approx(line(plain, 532).sum(), rel=1e-3)


def test_the_image_slides_and_grows_with_wavelength(bench_with):
    spot = np.zeros((112, 120, 2))
    spot[10:14, 58:62] = 1

    def centre(nm, **sizes):
        frame = line(bench_with(spot, **sizes), nm, "image", target="scene")
        return np.array(ndimage.center_of_mass(frame[12:28, 98:158]))

    along = (670 - 550) / 300
    moved = centre(670, colour_slide=2.0, lateral_colour=0.02) - centre(670)
    assert moved == pytest.approx([-44 * 0.02 * along, 2 * along], abs=0.08)


def test_blur_grows_toward_the_corners_and_a_ghost_lies_to_one_side(small_design):
    points = np.zeros((112, 120, 2))
    points[56, 60] = points[6, 20] = 1
    scene = load_scene(points, small_design.optics)
    soft = through_lenses(scene, Effects({"field_blur": 1.0})).cube()[..., 0]
    share = (49.5**2 + 39.5**2) / (56**2 + 60**2)
    assert soft[[56, 6], [60, 20]] == pytest.approx([1, 1 - share * (1 - 0.5 / np.pi)], abs=0.01)
    row = through_lenses(scene, Effects({"ghost": 0.02})).cube()[56, :, 0]
    first, second = np.flatnonzero(row)
    assert 5 <= second - first <= 15 and row[[first, second]] == pytest.approx([0.98, 0.02])


def test_the_rig_takes_its_setpoints_by_either_name(bench_with):
    bench = bench_with()
    shot, drive = Shot("image", bench.white, 0.001), bench.truth.drive
    assert bench.rig.take(shot, drive=drive).counts.max() > 1000
    assert len(bench.rig.run((shot for _ in range(2)), drive=drive)[1]) == 2
    with pytest.raises(TypeError, match="either"):
        bench.rig.take(shot, drive, drive=drive)
