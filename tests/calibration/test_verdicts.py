"""Refusals, warnings and `accept`."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.calibration import run_step
from krism.calibration.certificate import Lamp
from krism.calibration.outcome import Finding
from krism.calibration.pictures import picture_bytes
from krism.calibration.steps import STEPS, Step
from krism.instrument.calibration import Calibration


def fitted(rig, name, calibration, lamp=None, accept=True):
    step = STEPS[name]
    captures = rig.run(step.measure(calibration), step.drive(calibration))[1]
    return step.fit(captures, calibration, lamp or Lamp.read(calibration.design), accept)


@pytest.mark.parametrize(
    ("value", "verdict"),
    [(0.5, "refused"), (1.5, "warning"), (3, "ok"), (5, "warning"), (7, "refused")],
)
def test_a_finding_is_judged_by_both_kinds_of_limit(value, verdict):
    limits = {"least": 1, "warn_below": 2, "warn_above": 4, "most": 6}
    finding = Finding("width", value, "nm", advice="focus", cost="blurs", **limits)
    assert (finding.verdict, finding.passed) == (verdict, verdict != "refused")
    assert ("which blurs" in finding.message) == (verdict == "warning")
    assert Finding("width", float("nan"), **limits).verdict == "refused"


@pytest.mark.slow
def test_an_accepted_limit_travels_with_the_calibration_until_its_step_passes(rig, calibration):
    rig.set_fault("panel_knock", 1)
    outcome = fitted(rig, "rainbow", calibration)
    assert outcome.passed and outcome.accepted
    stored = Calibration.from_bytes(outcome.calibration.to_bytes())
    (warning,) = stored.optics().warnings
    assert "accepted" in warning and "alignment step again" in warning
    assert run_step(rig, "sensor", stored).calibration.warnings == stored.warnings
    rig.set_fault("panel_knock", 0)
    assert run_step(rig, "rainbow", stored).calibration.warnings == ()


@pytest.mark.slow
def test_accept_adds_nothing_to_a_good_step_and_cannot_pass_one_with_no_fit(rig, calibration):
    good = fitted(rig, "resolution", calibration)
    assert good.passed and not (good.accepted or good.warnings)
    rig.set_fault("lamp_level", 0)
    assert "lamp is on" in fitted(rig, "resolution", calibration).advice


@pytest.mark.slow
@pytest.mark.parametrize("step", ["response", "pinhole", "verification"])
def test_whatever_is_accepted_can_be_stored_drawn_and_used(rig, calibration, step):
    rig.set_fault("target_out_of_view", 0.3)
    rig.set_fault("wrong_filter", 1)
    rig.set_fault("lamp_drift", 1.0)
    outcome = fitted(rig, step, calibration)
    assert outcome.advice or outcome.accepted
    json.dumps(outcome.to_json(), allow_nan=False)
    assert picture_bytes(outcome).startswith(b"\x89PNG")
    Calibration.from_bytes(outcome.calibration.to_bytes()).optics()


@pytest.mark.slow
def test_the_certificates_reading_and_its_doubts_are_reported(rig, calibration, design, tmp_path):
    path = tmp_path / "lamp.csv"
    rows = "".join(f"{nm},{(nm - 300) ** 2},{(nm - 300) ** 2 * nm}\n" for nm in range(380, 721, 10))
    path.write_text(f"nm,a,b\n{rows}")
    energy, photons = (Lamp.read(design, f"{path}::column={x}") for x in ("2", "3::unit=photons"))
    ratio = photons.radiance / energy.radiance
    assert ratio == pytest.approx(ratio.mean(), rel=0.002)
    assert "column 3" in photons.description and "photons" in photons.description

    doubted = Lamp(photons.radiance, photons.description, photons.points, ("no lamp is like it",))
    lamp = Lamp.from_header(json.loads(json.dumps(doubted.to_header())))
    outcome = fitted(rig, "response", calibration, lamp, accept=False)
    assert photons.description in "\n".join(outcome.table())
    assert "no lamp is like it" in outcome.calibration.optics().warnings[0]


def test_a_mistake_in_a_step_is_not_blamed_on_the_lamp(design):
    def mistaken(recording):
        return np.zeros(2) + np.zeros(3)

    def measuring(recording):
        yield mistaken(recording)

    step = Step("sensor", "", SimpleNamespace(measure=measuring, fit=mistaken))
    known = Calibration.nominal(design)
    for work in (lambda: step.fit([], known), lambda: next(step.measure(known))):
        with pytest.raises(ValueError, match="broadcast"):
            work()


@pytest.mark.slow
def test_a_curve_that_never_falls_gives_a_least_value(outcomes_of):
    mtfs = [f for f in outcomes_of(2)["resolution"].findings if f.label.startswith("MTF30")]
    assert {f.text.startswith("at least") for f in mtfs if f.value == 0.5} == {True}
    assert {f.text.startswith("at least") for f in mtfs if f.value < 0.5} == {False}
