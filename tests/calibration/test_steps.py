import dataclasses
import itertools
import json

import numpy as np
import pytest

import krism
from benchmarks.calibration import acquire, calibrate, calibration_errors, cube_scores, run_step
from krism import methods
from krism.calibration.certificate import Lamp
from krism.calibration.names import STEP_NAMES
from krism.calibration.pictures import draw
from krism.calibration.reflectance import to_reflectance
from krism.calibration.steps import STEPS
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from krism.instrument.exposure import shots_for
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig

pytestmark = pytest.mark.slow
SEEDS = (0, 2)


def redesigned(design, **tables):
    return Design(**{name: old | tables.get(name, {}) for name, old in design.model_dump().items()})


def assert_accurate(found, bench):
    errors = calibration_errors(found, bench)
    assert errors["registration_px"] < 0.2
    assert errors["wavelength_nm"] < 0.2
    assert errors["response_percent"] < 2
    assert errors["wrong_bits"] == 0


def blunder(rig, change):
    """The bench does something other than each shot asks, and the record does not show it."""
    take = rig.take

    def wrongly(shot, drive):
        capture = take(dataclasses.replace(shot, **change(shot)), drive)
        return dataclasses.replace(capture, shot=shot)

    rig.take = wrongly


@pytest.mark.parametrize("seed", SEEDS)
def test_the_hidden_errors_are_found(seed, rig_of, outcomes_of, design):
    bench, found = rig_of(seed).bench, outcomes_of(seed)["verification"].calibration
    truth = bench.errors
    assert found.steps == STEP_NAMES
    assert_accurate(found, bench)
    assert found.grey == pytest.approx(truth.transmission(design), abs=0.002)
    assert found.spectrum_gain == pytest.approx(truth.rainbow_throughput, rel=0.01)
    gain = found.sensor.electrons_per_count
    assert gain == pytest.approx(truth.camera.electrons_per_count, rel=0.04)
    assert found.sensor.read_noise_counts * gain == pytest.approx(
        truth.camera.read_noise_e, rel=0.05
    )
    assert {*np.flatnonzero(bench.sensors["camera"].hot_pixels)} <= {*found.sensor.hot_pixels}
    best_deg = design.polarizer.angle_deg + truth.polarizer_zero_deg
    assert found.drive.image.polarizer_deg == pytest.approx(best_deg, abs=1)
    volts = found.drive.spectrum.input_volts
    assert volts == pytest.approx(truth.input_rotator.spectrum_volts, rel=0.01)
    assert 0.95 < found.drive.panel_settle_s / truth.panel_settle_s < 1.25
    slowest_s = max(truth.input_rotator.settle_s, truth.output_rotator.settle_s)
    assert 0.75 < found.drive.rotator_settle_s / slowest_s < 1.25


def test_an_unusual_instrument_is_calibrated_in_few_set_ups(design, rig_of):
    swapped = {"image_volts": 2.0, "spectrum_volts": 6.0}
    unusual = redesigned(
        design,
        optics={"aperture_code": "0011010011101110"},
        camera={"bits": 10, "black_level_counts": 20.0},
        input_rotator=swapped,
        polarizer={"angle_deg": 0.0},
    )
    rig, shots = rig_of(5, unusual), []
    blunder(rig, lambda shot: shots.append(shot) or {})
    assert_accurate(calibrate(rig)["resolution"].calibration, rig.bench)
    set_ups = [key for key, _ in itertools.groupby((shot.filter, shot.target) for shot in shots)]
    # The bare white standard comes back twice, and the pattern target once, for the lenses.
    assert len(set_ups) == len(set(set_ups)) + 3 == 16
    assert len(shots) <= 280


def test_calibration_recovers_what_misalignment_costs(rig_of, rig, calibration, design):
    nominal, perfect = Calibration.nominal(design), rig_of(0)
    perfect_db = cube_scores(acquire(perfect, nominal), perfect.bench)[0]
    calibrated_db = cube_scores(acquire(rig, calibration), rig.bench)[0]
    assert calibrated_db > perfect_db - 1.5
    assert cube_scores(acquire(rig, nominal), rig.bench)[0] < calibrated_db - 6


def test_diffraction_is_removed_on_a_calibrated_bench_that_is_out_of_focus(calibration, design):
    bench, optics = OpticalBench(design, 2, pattern_diffraction=True), calibration.optics()
    shots = shots_for(methods.start("lanczos", optics, offset=0.1), calibration, method="lanczos")
    frames = DirectRig(bench).run(shots, calibration.drive)[0]
    plain_db, modelled_db = (
        cube_scores(krism.reconstruct(frames, optics, pattern_diffraction=model), bench)[0]
        for model in (False, design)
    )
    assert modelled_db > plain_db + 3


def test_the_white_reference_gives_reflectance(rig, calibration, reflectances):
    with pytest.raises(InputError, match="--white"):
        to_reflectance(acquire(rig, calibration), calibration)
    referenced = run_step(rig, "white", calibration).calibration
    cube = to_reflectance(acquire(rig, referenced), referenced)
    assert cube.units == "reflectance"
    quarters = cube.to_array()[8:104, 10:110].reshape(2, 48, 2, 50, -1)[:, 10:-10, :, 10:-10]
    found = quarters.mean(axis=(1, 3)).reshape(4, -1)
    assert found[:, 4:-4] == pytest.approx(reflectances[:, 4:-4], abs=0.03)
    assert run_step(rig, "response", referenced).calibration.white is None


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(("lamp_level", "advice"), [(0, "lamp is on"), (1e4, "dim the lamp")])
def test_every_step_tells_darkness_from_saturation(rig, calibration, step, lamp_level, advice):
    rig.set_fault("lamp_level", lamp_level)
    outcome = run_step(rig, step, calibration)
    assert advice in outcome.advice
    assert outcome.calibration is calibration


@pytest.mark.parametrize(
    ("step", "fault", "value", "advice"),
    [
        ("rainbow", "wrong_filter", 1, "each filter"),
        ("pinhole", "wrong_filter", 1, "filters' slots"),
        ("resolution", "wrong_filter", 1, "right filter"),
        ("alignment", "target_out_of_view", 1.5, "in view"),
        ("response", "target_out_of_view", 0.4, "fills the field"),
        ("resolution", "target_out_of_view", 0.4, "no Siemens star"),
        ("rainbow", "panel_knock", 1, "alignment step again"),
        ("check", "panel_knock", 1, "field on the panel"),
    ],
)
def test_a_fault_fails_its_step_with_advice(rig, calibration, step, fault, value, advice):
    rig.set_fault(fault, value)
    outcome = run_step(rig, step, calibration)
    assert advice in outcome.advice
    assert outcome.calibration is calibration
    json.dumps(outcome.to_json(), allow_nan=False)


@pytest.mark.parametrize(
    ("step", "change", "advice"),
    [
        ("sensor", {"shutter_open": True}, "shutter closed"),
        ("polarisation", {"path": "image"}, "rotators are powered"),
        ("panel", {"levels": np.full((270, 480), 200, np.uint8)}, "panel is powered"),
        ("alignment", {"levels": np.full((270, 480), 200, np.uint8)}, "stripes"),
        ("alignment", {"target": "white"}, "pattern target is in view"),
        ("rainbow", {"filter": "open"}, "narrow one and in place"),
        ("response", {"filter": "532"}, "no filter"),
        ("pinhole", {"filter": "open"}, "filters' slots"),
        ("pinhole", {"target": "star"}, "fit the pinhole"),
        ("white", {"filter": "670"}, "filter out"),
    ],
)
def test_a_stuck_part_fails_its_step_with_advice(rig, calibration, step, change, advice):
    blunder(rig, lambda _: change)
    assert advice in run_step(rig, step, calibration).advice


def test_another_aperture_is_read_out(design, rig_of, calibration):
    rig = rig_of(2, redesigned(design, optics={"aperture_code": "1011001111001101"}))
    mounted = rig.bench.errors.optics(rig.bench.design).aperture_code
    assert f"reads {mounted}" in run_step(rig, "rainbow", calibration).advice


def test_late_frames_never_shorten_the_settling_time(rig, calibration):
    blunder(rig, lambda shot: {} if shot.settle_s is None else {"settle_s": 0.3})
    drive = run_step(rig, "panel", calibration).calibration.drive
    assert rig.bench.errors.panel_settle_s < drive.panel_settle_s < 0.35


def test_a_wait_that_was_enough_only_once_is_not_the_last_word(rig, calibration):
    take, truth_s, moves = rig.take, rig.bench.errors.panel_settle_s, itertools.count()

    def with_jitter(shot, drive):
        if shot.tags["role"] != "panel moving" or (number := next(moves)) > 1:
            return take(shot, drive)
        # The first frame is later than its record says, and the second is earlier.
        taken = take(dataclasses.replace(shot, settle_s=(2, 0.3)[number] * truth_s), drive)
        return dataclasses.replace(
            taken, shot=shot, panel_age_s=shot.settle_s + 0.004 * (1 + 2 * number)
        )

    rig.take = with_jitter
    outcome = run_step(rig, "panel", calibration)
    assert outcome.passed and outcome.calibration.drive.panel_settle_s > truth_s


def test_the_check_passes_on_its_own_bench_alone(rig, rig_of, calibration):
    assert run_step(rig, "check", calibration).passed
    assert not run_step(rig_of(3), "check", calibration).passed


def test_a_step_that_was_cut_short_says_so(rig, calibration):
    for step in STEPS.values():
        captures = rig.run(step.measure(calibration), step.drive(calibration))[1]
        for kept in (0, len(captures) // 2):
            assert "run it again" in step.fit(captures[:kept], calibration).advice


@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("sensor", {"dark", "bright", "dim"}),
        ("response", {"dark", "image", "spectrum", "field"}),
        ("pinhole", {"pinhole"}),
    ],
)
def test_the_frames_that_format_1_stored_are_enough_to_fit(rig, calibration, name, roles):
    step = STEPS[name]
    captures = rig.run(step.measure(calibration), step.drive(calibration))[1]
    older = [capture for capture in captures if capture.shot.tags["role"] in roles]
    outcome = step.fit(older, calibration, Lamp.read(calibration.design))
    assert outcome.passed and draw(outcome)
    assert_accurate(outcome.calibration, rig.bench)


def test_every_step_has_a_picture(rig, calibration, outcomes_of):
    outcomes = [
        *outcomes_of(2).values(),
        *(run_step(rig, n, calibration) for n in ("white", "check")),
    ]
    rig.set_fault("lamp_level", 0)
    for outcome in (*outcomes, run_step(rig, "rainbow", calibration)):
        assert all(axes.has_data() for axes in draw(outcome).axes)


@pytest.mark.parametrize(
    ("rows", "message"),
    [(range(450, 801, 10), "covers 450–800 nm"), (range(380, 801, 10), "no light at 400 nm")],
)
def test_an_unfit_certificate_is_refused(design, tmp_path, rows, message):
    table = "\n".join(f"{nm},{max(nm - 420, 0) ** 1.5:.1f}" for nm in rows)
    (tmp_path / "lamp.csv").write_text(f"wavelength (nm),radiance\n{table}\n")
    with pytest.raises(InputError, match=message):
        Lamp.read(design, str(tmp_path / "lamp.csv"))


def test_a_profile_that_lacks_a_part_is_refused(design):
    bare = redesigned(design, calibration={"filters": (), "targets": ("scene", "white")})
    with pytest.raises(InputError, match="three filters"):
        STEPS["rainbow"].check_design(bare)
    with pytest.raises(InputError, match="'pinhole' target"):
        STEPS["pinhole"].check_design(bare)
