"""A method's requests as shots: exposure, retakes, replay, and the checks on the scene."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import krism
from krism.errors import InputError, KrismError
from krism.instrument.auto_exposure import AutoExposure
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from krism.instrument.exposure import (
    confirm_scene,
    frames_from,
    resumable_count,
    run_shots,
    scene_warnings,
    shots_for,
)
from krism.instrument.frame_log import FrameLog
from krism.methods import start
from krism.methods.running import Running
from krism.methods.spec import RunSpec
from krism.metrics import fit_gain
from krism.model.frames import Request


class Run:
    """An acquisition. `faults` maps a count of captures to the fault that strikes after them."""

    def __init__(
        self, bench, method="lanczos", faults=None, calibration=None, rules=None, **arguments
    ):
        self.calibration = calibration or bench.truth
        self.captures, self.warnings = [], []
        requests = start(method, self.calibration.optics(), **arguments)
        shots = shots_for(
            requests, self.calibration, method="m", warn=self.warnings.append, **(rules or {})
        )
        shot = next(shots)
        try:
            while True:
                if fault := (faults or {}).get(len(self.captures)):
                    bench.rig.set_fault(*fault)
                self.captures.append(bench.rig.take(shot, self.calibration.drive))
                shot = shots.send(self.captures[-1])
        except StopIteration as finished:
            self.frames = finished.value
        self.streams = Counter(capture.shot.stream for capture in self.captures)
        self.primary = [capture for capture in self.captures if capture.shot.stream == "primary"]

    @property
    def exposure_s(self):
        return sum(capture.exposure_s for capture in self.captures if capture.shot.shutter_open)

    def fills(self):
        log = FrameLog.of(self.captures, self.calibration)
        return np.array([log.read(capture).fill for capture in self.primary])


def assert_same_frames(first, second):
    assert len(first) == len(second)
    for one, other in zip(first, second, strict=True):
        for name, value in vars(one).items():
            # A spectrum is not corrected until there is an image.
            assert name == "corrected" or np.array_equal(value, getattr(other, name)), name


def awkward_scene(name):
    rng = np.random.default_rng(1)
    cube = np.zeros((112, 120, 64))
    if name == "stars":
        cube[rng.integers(112, size=12), rng.integers(120, size=12)] = rng.random((12, 64)) ** 6
    elif name == "lasers on grey":
        cube += 0.01
        for band in range(3, 64, 8):
            cube[band : band + 4, band + 20 : band + 24, band] = 1
    elif name == "speck":
        cube[50:54, 30:34] = rng.random((4, 4, 1)) + rng.random(64)
    else:
        cube = rng.random(cube.shape)
    return cube


@pytest.fixture(scope="module")
def run(lab, small_design, blocks):
    return Run(lab(small_design, 1, blocks), steps=6)


@pytest.mark.slow
def test_the_well_is_well_filled_with_few_extra_frames(run):
    assert len(run.frames) == run.streams["primary"] == 22
    assert len(run.captures) <= 22 + 8
    assert run.fills().min() > 0.5
    assert run.fills().mean() > 0.78
    assert run.warnings == []


def test_the_path_switches_only_between_products_and_early(run):
    paths = [capture.shot.path for capture in run.captures]
    assert sum(a != b for a, b in pairwise(paths)) == 11
    assert [c.shot.then for c in run.primary] == [*(c.shot.path for c in run.primary[1:]), None]


@pytest.mark.parametrize("name", ["stars", "lasers on grey", "speck", "noise"])
@pytest.mark.slow
def test_no_scene_costs_more_than_two_retakes_or_a_false_alarm(lab, small_design, name):
    run = Run(lab(small_design, 2, awkward_scene(name)), max_frames=22)
    assert run.streams["primary"] <= len(run.frames) + 2
    assert run.warnings == []


@pytest.mark.slow
def test_a_real_scene_comes_back_on_the_nominal_calibration(lab, small_design):
    bench = lab(small_design, scene="colour-checker")
    run = Run(bench, calibration=Calibration.nominal(small_design))
    cube = krism.reconstruct(run.frames, run.calibration.optics(), estimator="gaussian")
    truth, found = bench.bench.scene.cube()[..., 5:-5], cube.to_array()[..., 5:-5]
    assert krism.psnr(truth, found, gain=fit_gain(truth, found)) > 35


def test_replay_gives_the_very_frames_from_any_prefix(run):
    assert_same_frames(frames_from(iter(run.captures), run.calibration, "m"), run.frames)
    for count in (0, 1, 4, 11):
        taken = sum(capture in run.primary for capture in run.captures[:count])
        frames = frames_from(run.captures[:count], run.calibration, "m")
        assert_same_frames(frames, run.frames[:taken])


def test_the_same_captures_call_for_the_same_shots(run):
    requests = start("lanczos", run.calibration.optics(), steps=6)
    shots = shots_for(requests, run.calibration, method="m")
    for before, capture in zip([None, *run.captures], run.captures, strict=False):
        shot = shots.send(before)
        assert repr(shot) == repr(capture.shot)
        assert np.array_equal(shot.levels, capture.shot.levels)


def test_a_clipped_frame_is_stored_but_replaced_by_its_retake(lab, small_design, blocks):
    run = Run(lab(small_design, scene=blocks), faults={9: ("lamp_level", 3)}, steps=4)
    retakes = [n for n, capture in enumerate(run.primary) if capture.shot.tags["retake"]]
    assert len(retakes) == len(run.primary) - len(run.frames) > 0
    assert all(run.primary[n - 1].counts.max() == 4095 for n in retakes)
    assert all(frame.variance.max() < 1e20 for frame in run.frames if frame.product == "image")
    assert_same_frames(frames_from(run.captures, run.calibration, "m"), run.frames)

    killed = run.captures[: run.captures.index(run.primary[retakes[0] - 1]) + 1]
    assert_same_frames(frames_from(killed, run.calibration, "m"), run.frames[: retakes[0] - 1])
    kinds = {(c.shot.stream, *((k, type(v)) for k, v in c.shot.tags.items())) for c in run.captures}
    assert len(kinds) == len(run.streams)


def test_hot_pixels_that_no_calibration_lists_do_not_set_the_exposure(lab, small_design, blocks):
    bench = lab(small_design, 1, blocks)
    bench.rig.set_fault("lamp_level", 0.02)
    unlisted = replace(bench.truth.sensor, hot_pixels=np.zeros(0, dtype=int))
    run = Run(bench, calibration=replace(bench.truth, sensor=unlisted), steps=2)
    hot = bench.bench.sensors["camera"].hot_pixels
    assert all(capture.counts[hot].max() == 4095 for capture in run.primary)
    assert all(2000 < capture.counts[~hot].max() < 4095 for capture in run.primary)
    assert run.warnings == []


def test_exposures_are_whole_refresh_periods_where_the_panel_flickers(lab, small_design, blocks):
    tables = small_design.model_dump()
    tables["panel"]["snap_exposure"] = True
    bench = lab(Design(**tables), scene=blocks)
    bench.rig.set_fault("lamp_level", 0.05)
    periods = np.array([capture.shot.exposure_s * 60 for capture in Run(bench, steps=2).captures])
    assert periods == pytest.approx(np.maximum(periods.round(), 1))


def test_a_method_may_ask_for_less_light_or_pass_none(lab, small_design, blocks):
    def method(optics):
        yield Request("image", np.zeros(optics.samples))
        for light in (1, 0.25):
            yield Request("image", np.ones(optics.samples), light)

    tables = small_design.model_dump()
    tables["panel"]["contrast"] = 1e9
    run = Run(lab(Design(**tables), scene=blocks), method)
    assert run.primary[0].exposure_s == small_design.camera.max_exposure_s
    assert run.fills()[1:] == pytest.approx([0.88, 0.22], rel=0.1)


@pytest.mark.parametrize("strikes_after", [0, 9])
@pytest.mark.parametrize(
    ("level", "message"),
    [(0, "sees no light in 2 s: check that the lamp"), (1e3, "saturates at its shortest .* dim")],
)
@pytest.mark.slow
def test_darkness_and_glare_stop_the_run(lab, small_design, blocks, strikes_after, level, message):
    with pytest.raises(KrismError, match=message):
        Run(lab(small_design, 1, blocks), faults={strikes_after: ("lamp_level", level)})


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({0: ("lamp_drift", -0.1)}, "the light changed by -"),
        ({8: ("scene_shift", 0.3)}, "the scene moved"),
    ],
)
@pytest.mark.slow
def test_a_scene_that_changes_is_recorded(lab, small_design, blocks, faults, message):
    run = Run(lab(small_design, 1, blocks), faults=faults, steps=4)
    assert len(run.warnings) == 1
    assert message in run.warnings[0]
    assert scene_warnings(run.captures, run.calibration) == run.warnings


@pytest.mark.slow
def test_motion_shows_even_to_a_method_that_takes_no_image(lab, small_design, blocks):
    def spectra(optics):
        for _ in range(20):
            yield Request("spectrum", np.ones(optics.shape))

    assert Run(lab(small_design, scene=blocks), spectra).warnings == []
    run = Run(lab(small_design, scene=blocks), spectra, faults={0: ("scene_motion", 10)})
    assert any("the scene moved" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (("lamp_level", 0.95), r"light changed by -(4\.9|5\.[01])%"),
        (("lamp_level", 0), "light changed by -100"),
        (("lamp_level", 30), "light changed by"),
        (("scene_shift", 1), "scene moved"),
    ],
)
@pytest.mark.slow
def test_resuming_needs_the_same_scene(lab, small_design, blocks, run, fault, message):
    bench = lab(small_design, 1, blocks)
    stored = run.captures[:10]
    _, rechecks = bench.rig.run(confirm_scene(stored, run.calibration), bench.truth.drive)
    assert [capture.shot.stream for capture in rechecks] == ["recheck"]
    bench.rig.set_fault(*fault)
    with pytest.raises(KrismError, match=message):
        bench.rig.run(confirm_scene(stored, run.calibration), bench.truth.drive)


@pytest.mark.parametrize("level", [0, 1e3])
@pytest.mark.slow
def test_a_run_that_the_lamp_stopped_goes_on_from_its_last_sound_frame(
    lab, small_design, blocks, level
):
    bench = lab(small_design, scene=blocks)
    known, stored = bench.truth, []

    def procedure():
        return shots_for(start("lanczos", known.optics(), steps=3), known, method="m")

    def carry_on(shots, shot):
        while True:
            if sum(capture.shot.stream == "primary" for capture in stored) == 4:
                bench.rig.set_fault("lamp_level", level)
            stored.append(bench.rig.take(shot, known.drive))
            shot = shots.send(stored[-1])

    shots = procedure()
    with pytest.raises(KrismError):
        carry_on(shots, next(shots))
    assert len(frames_from(stored, known, "m")) == 4

    level, shots = 1, procedure()
    del stored[resumable_count(stored, known) :]
    shot = [shots.send(capture) for capture in [None, *stored]][-1]
    with pytest.raises(StopIteration):
        carry_on(shots, shot)
    assert len(frames_from(stored, known, "m")) == 10
    assert scene_warnings(stored, known) == []


def test_a_path_that_passes_no_light_stops_the_run(lab, small_design, blocks):
    tables = small_design.model_dump()
    for rotator in ("input_rotator", "output_rotator"):
        tables[rotator]["contrast"] = 1e9
    bench = lab(Design(**tables), scene=blocks)
    drive = bench.truth.drive
    crossed = replace(drive, image=replace(drive.image, output_volts=drive.spectrum.output_volts))
    with pytest.raises(KrismError, match="rotators pass the image"):
        Run(bench, calibration=replace(bench.truth, drive=crossed))


def test_a_run_with_no_frame_yet_has_nothing_to_confirm(run):
    assert list(confirm_scene(run.captures[:2], run.calibration)) == []


@pytest.mark.parametrize("ceiling", [4092, 3000])
@pytest.mark.parametrize("is_measured", [True, False])
@pytest.mark.slow
def test_no_frame_is_kept_that_clips_below_the_top_count(
    lab, small_design, blocks, ceiling, is_measured
):
    bench = lab(small_design, scene=blocks, camera_ceiling=ceiling)
    sensor = replace(bench.truth.sensor, ceiling_counts=ceiling if is_measured else None)
    known = replace(bench.truth, sensor=sensor)
    run = Run(bench, faults={7: ("lamp_level", 1.5)}, calibration=known, steps=3)
    replaced = [*(capture.shot.tags["retake"] for capture in run.primary[1:]), False]
    peaks = np.array([capture.counts.max() for capture in run.primary])
    assert list(peaks == ceiling) == replaced
    assert 1 <= sum(replaced) <= 3
    assert np.median(peaks) > 0.7 * ceiling


def test_stored_darks_serve_a_bench_with_no_shutter(lab, small_design, blocks):
    bench = lab(small_design, 1, blocks)
    darks = [bench.take("image", None, s, shutter_open=False).counts for s in (1e-4, 0.5)]
    designed = Calibration.nominal(small_design).sensor
    sensor = replace(designed, darks=np.array(darks), dark_exposures_s=(1e-4, 0.5))
    known = Calibration.from_bytes(replace(bench.truth, sensor=sensor).to_bytes())
    run = Run(bench, calibration=known, rules={"stored_darks": True}, steps=2)
    assert all(capture.shot.shutter_open for capture in run.captures)
    unlit = bench.take("image", None, 0.2, shutter_open=False).counts
    light = FrameLog.of(run.captures, known).reducer.light(unlit, 0.2)
    assert abs(light.mean()) < 0.3
    assert light.max() < 40 < unlit.max() - 64


def test_a_fixed_exposure_and_a_filter_are_on_every_shot(lab, small_design, blocks):
    bench = lab(small_design, scene=blocks)
    run = Run(bench, rules={"exposure_s": 0.02, "filter": "670"}, steps=2)
    assert "metering" not in run.streams
    assert {c.exposure_s for c in run.captures if c.shot.shutter_open} == {0.02}
    assert {capture.shot.filter for capture in run.captures} == {"670"}
    with pytest.raises(KrismError, match=r"saturates at exposure_s=0\.02"):
        Run(bench, rules={"exposure_s": 0.02})


@pytest.mark.parametrize("share", [0.25, 0.6])
def test_the_shutter_is_never_open_for_longer_than_allowed(lab, small_design, blocks, run, share):
    def open_s(captures):
        return sum(c.exposure_s + 0.001 for c in captures if c.shot.shutter_open)

    rules = {"max_open_s": share * open_s(run.captures), "open_overhead_s": 0.001}
    short = Run(lab(small_design, 1, blocks), rules=rules, steps=6)
    assert 0.5 * rules["max_open_s"] < open_s(short.captures) <= rules["max_open_s"]
    assert (len(short.frames), short.streams["check"], short.warnings) == (22, 1, [])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"exposure_s": 5}, "0.0001 to 2 s"),
        ({"exposure_s": float("nan")}, "positive number"),
        ({"max_open_s": 0.01, "exposure_s": 0.1}, "a frame takes 0.1 s"),
        ({"filter": "red"}, "no filter 'red'"),
    ],
)
def test_rules_that_cannot_be_kept_are_refused_before_any_shot(run, rules, message):
    with pytest.raises(InputError, match=message):
        shots_for(iter(()), run.calibration, method="m", **rules)


@pytest.mark.slow
@pytest.mark.parametrize("is_measured", [True, False])
def test_flicker_of_one_percent_is_not_taken_for_drift(lab, small_design, blocks, is_measured):
    bench = lab(small_design, 0, blocks, effect_scales={"lamp_flicker": 10 / 3})
    known = replace(bench.truth, flicker=0.01 if is_measured else 0.0)
    assert [w for _ in range(15) for w in Run(bench, two_images, None, known).warnings] == []
    dimmed = Run(bench, two_images, {5: ("lamp_level", 0.9)}, known)
    assert "the light changed by -" in dimmed.warnings[0]


def test_a_total_exposure_is_spread_evenly_over_all_the_frames(lab, small_design, blocks, run):
    limit_s = run.exposure_s / 8
    spread = Run(lab(small_design, 1, blocks), rules={"total_exposure_s": limit_s}, steps=6)
    assert (len(spread.frames), spread.warnings) == (22, [])
    assert 0.95 * limit_s < spread.exposure_s <= limit_s
    exposures_s = [capture.exposure_s for capture in spread.primary]
    assert sum(exposures_s) > 0.9 * limit_s
    assert max(exposures_s) < 1.15 * np.median(exposures_s)


@pytest.mark.parametrize("method", ["block", "scan"])
def test_a_slow_shutter_costs_frames_and_the_run_says_so(lab, small_design, blocks, method):
    rules = {"max_open_s": 0.5, "open_overhead_s": 0.03}
    short = Run(lab(small_design, 1, blocks), method, rules=rules)
    assert short.exposure_s + 0.03 * (len(short.captures) - short.streams["dark"]) <= 0.5
    assert 8 <= len(short.frames) <= 13
    assert f"0.5 s of open shutter left room for {len(short.frames)} of the" in short.warnings[0]
    assert short.frames[-1].warnings == tuple(short.warnings)
    # The method made do with those frames, and was not cut off.
    passed = np.max([one.pattern for one in short.frames if one.product == "image"], axis=0)
    assert passed[-30:].max() > 0.5


def two_images(optics):
    for group in range(2):
        yield Request("image", np.ones(optics.samples), group=group, frames_left=1 - group)


@pytest.mark.parametrize(("limit_s", "repeats"), [(None, 16), (100, 23)])
def test_a_dim_scene_accumulates_frames(lab, small_design, blocks, limit_s, repeats):
    rules, bright = {"total_exposure_s": limit_s}, Run(lab(small_design, 1, blocks), two_images)
    dim = Run(lab(small_design, 1, blocks), two_images, {0: ("lamp_level", 1e-5)}, rules=rules)
    assert dim.streams["primary"] == pytest.approx(2 * repeats, abs=1)
    assert dim.exposure_s <= (limit_s or np.inf)
    assert (len(dim.frames), dim.warnings) == (2, [])
    errors = dim.frames[0].values - 1e-5 * bright.frames[0].values
    known = dim.frames[0].variance < 1e20
    assert abs(errors[known].mean()) < 0.03 * dim.frames[0].values.mean()
    assert np.std((errors / np.sqrt(dim.frames[0].variance))[known]) < 1.25


def test_a_region_is_metered_by_itself_and_rid_of_the_black_panels_leak(lab, small_design, blocks):
    scene, box = blocks.copy(), (40, 56, 80, 104)
    scene[:, :30] *= 30
    bench = lab(small_design, 1, scene)
    run = Run(bench, "block", region=box, max_frames=4)
    image, spectrum = run.frames[1], run.frames[0]
    assert image.variance[40:56, 80:104].max() < 1e20 < image.variance[:, :30].max()
    assert abs(spectrum.pattern[:, :70]).max() < 1e-4
    truth, optics = bench.bench.scene.cube(), run.calibration.optics()
    # The bright part leaks more light through the black panel than the box gives.
    gain = fit_gain(
        optics.render(truth, "image", image)[40:56, 80:104], image.values[40:56, 80:104]
    )
    expected = optics.render(truth, "spectrum", spectrum)
    sliver = [replace(frame, region=(40, 56, 90, 91)) for frame in run.frames]
    assert "under 4 pixels across" in krism.reconstruct(sliver, optics).warnings[-1]
    assert gain * spectrum.values.sum() == pytest.approx(expected.sum(), rel=0.03)
    assert run.warnings == []


@pytest.fixture(scope="module")
def whole_runs(lab, small_design, blocks):
    """A procedure's maker, and the captures of its whole run, for each of several specs."""
    bench = lab(small_design, 1, blocks)
    choices = [
        {"max_frames": 5},
        {"steps": 2, "average": 2},
        {"max_open_s": 0.3},
        {"max_frames": 5, "total_exposure_s": 0.01, "region": (8, 72, 16, 80)},
    ]

    def run_of(options, earlier=()):
        spec = RunSpec.of(**options)
        log = FrameLog(bench.truth, spec.name, spec.region)
        shots = run_shots(AutoExposure(Running(spec, bench.truth.optics()), log, 0.03), earlier)
        frames, captures = bench.rig.run(shots, bench.truth.drive)
        return frames, [*earlier, *captures], log

    return run_of, [(options, *run_of(options)) for options in choices]


@settings(max_examples=14, deadline=None, derandomize=True)
@given(which=st.integers(0, 3), share=st.floats(0, 1))
def test_a_run_resumes_after_any_frame(whole_runs, which, share):
    run_of, runs = whole_runs
    options, frames, captures, log = runs[which]
    stored = captures[: round(share * len(captures))]
    stored = stored[: resumable_count(stored, log.calibration, region=options.get("region"))]
    resumed, every, log = run_of(options, stored)
    lit = [capture for capture in every if capture.shot.shutter_open]
    assert sum(one.exposure_s for one in lit) <= options.get("total_exposure_s", np.inf)
    assert sum(one.exposure_s + 0.03 for one in lit) <= options.get("max_open_s", np.inf)
    if "max_open_s" not in options:  # There the recheck may take the place of the last frame.
        assert [one.product for one in resumed] == [one.product for one in frames]
        primary = [one for one in every if one.shot.stream == "primary"]
        assert len(primary) == len(frames) * options.get("average", 1)
    region = options.get("region")
    assert_same_frames(
        FrameLog.of(every, log.calibration, resumed[0].method, region).frames, log.frames
    )
