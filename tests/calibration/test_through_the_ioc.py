"""One calibration through the IOC, into a catalog on disk, and what follows.

The bench is a lab's on its first day: it has no polarizer motor and no shutter, its panel is slower
than designed, and its camera clips early. The tutorial's test calibrates one that has every motor.
"""

import json
import re
from datetime import date
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.calibration import calibration_errors
from krism import read_cube
from krism.calibration.names import STEP_NAMES
from krism.calibration.steps import STEPS
from krism.errors import InputError, KrismWarning
from plans import acquire
from plans import calibration_records as records
from plans.calibration import CalibrationFailed, calibrate, calibrate_step
from plans.documents import DamageError
from plans.records.record import captures_of
from profiles import open_session
from profiles.catalog.runs import open_runs
from sim_iocs.targets import lamp_spectrum

SEED = 2
PAGE = (Path(__file__).parents[2] / "docs/guides/calibration.md").read_text(encoding="utf-8")
SIMULATION = f"""[simulation]
seed = {SEED}
without = ["polarizer", "shutter"]
panel_settle_s = 0.025
camera_ceiling = 4000
"""


@pytest.fixture
def presses(tmp_path, monkeypatch, design):
    """In a folder with the manual's files, the operator's presses of Enter."""
    small = (files("profiles") / "builtin" / "sim-small.toml").read_text(encoding="utf-8")
    (tmp_path / "lab.toml").write_text(small.replace("[simulation]\n", SIMULATION), "utf-8")
    table = np.column_stack([design.optics.wavelengths_nm, lamp_spectrum(design)])
    np.savetxt(tmp_path / "lamp.csv", table, delimiter=",", header="nm,radiance", comments="")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KRISM_PROFILE", "lab.toml")
    monkeypatch.setenv("KRISM_CATALOG", str(tmp_path / "runs"))
    # A dozen frames wait for as long as any part might take, and this bench's are quick.
    for step in ("panel", "polarisation"):
        monkeypatch.setattr(f"krism.calibration.{step}.LONGEST_S", 0.4)
    # The simulator's stand-in does what was asked.
    pressed = []
    monkeypatch.setattr("builtins.input", lambda *_: pressed.append("Enter") or "")
    return pressed


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_calibration_from_failure_to_force(presses, inject, krism_command, rig_of, capsys):
    lines = re.findall(r"(?m)^krism (.*)", PAGE)
    calibrating, white, reflectance = (line.split() for line in lines)
    with open_session() as session:
        lab = SimpleNamespace(
            instrument=session.instrument, catalog=session.runs, run=session.run, inject=inject
        )
        refuses_before_anything_moves(lab)
        fails_half_way(lab)
        # The cap goes on and off, and the polarizer is turned.
        assert len(presses) == 3
        status, printed, _ = krism_command(*calibrating, "--from", "rainbow")
        assert status == 0 and "End-to-end test" in Path("calibration.html").read_text("utf-8")
        assert "nearest colour temperature" in printed and "End-to-end test: passed" in printed
        # After a failure, a new session cannot know that the cap is off.
        assert len(printed.splitlines()) < 15 and len(presses) == 4
        whole = is_in_force_and_right(lab, rig_of(SEED).bench, printed)
        runs_the_manuals_example(lab, whole)
        assert "worst error of a predicted frame" in capsys.readouterr().out
        whole = newest(lab)
        keeps_the_last_good_one(lab, whole)
        fits_a_stored_step_again(lab, whole)
        tells_every_cube_what_was_accepted(lab)

    status, out, _ = krism_command(*white, "--json", "--out", "white.html")
    printed = json.loads(out)
    assert (status, printed["passed"], printed["in_force"]) == (0, True, True)
    text = Path("white.html").read_text(encoding="utf-8")
    assert "White reference" in text and printed["uid"] in text and f"{date.today():%Y}" in text
    with open_runs("runs") as runs:
        run = runs[printed["uid"]]
        found = records.refit(run).calibration
        as_white = STEPS["white"].fit(list(captures_of(run)), found).calibration
    assert found.white.spectrum == pytest.approx(2 * as_white.white.spectrum)
    status, out, _ = krism_command(*reflectance, "--json")
    assert (status, json.loads(out)["warnings"], len(presses)) == (0, [], 4)
    assert read_cube("sample.hdr").data[50:62, 50:70].max() < 1

    status, out, err = krism_command("calibrate", "--refit", 5)
    assert (status, "FAILED" in out, err.count("\n")) == (1, True, 1)
    assert "each filter" in err
    status, _, err = krism_command("delete", printed["uid"], "--yes")
    assert status == 1 and "calibration in force" in err
    never_passes_over_damage(Path("runs"), printed["uid"], printed["instrument"])


def newest(lab):
    return records.newest_calibration(lab.catalog, lab.instrument.label)


def refuses_before_anything_moves(lab):
    for plan, message in (
        (calibrate_step(lab.instrument, "response"), "needs sensor, polarisation"),
        (calibrate_step(lab.instrument, "focus"), "no step 'focus'"),
        (calibrate(lab.instrument, certificate="absent.csv"), "absent.csv"),
    ):
        with pytest.raises(InputError, match=message):
            lab.run(plan)
    assert len(lab.catalog) == 0


def fails_half_way(lab):
    lab.inject(lab.instrument, "wrong_filter=1")
    with pytest.raises(CalibrationFailed, match=r"each filter.*--from rainbow") as failure:
        lab.run(calibrate(lab.instrument))
    assert failure.value.progress.stored.missing_steps == list(STEP_NAMES[4:])
    assert newest(lab) is None
    lab.inject(lab.instrument, "wrong_filter=0")


def is_in_force_and_right(lab, bench, printed):
    whole = newest(lab)
    assert f"{whole.uid[:8]} of {lab.instrument.label} is now in force" in printed
    assert (whole.warnings, whole.calibration.ceiling_counts) == ((), 4000)
    assert whole.calibration.drive.panel_settle_s > 0.02
    report = records.stored_report(lab.catalog[whole.history["polarisation"]["uid"]])
    assert report["findings"][0]["text"] == "set by hand"
    assert whole.time == whole.history["sensor"]["time"]
    errors = calibration_errors(whole.calibration, bench)
    assert max(errors["registration_px"], errors["wavelength_nm"], errors["wrong_bits"]) < 0.2
    assert errors["response_percent"] < 2
    assert records.newest_calibration(lab.catalog, "another bench") is None
    return whole


def runs_the_manuals_example(lab, whole):
    (example,) = re.findall(r"(?s)```python\n(.*?)```", PAGE)
    names = {"RE": lab.run, "instrument": lab.instrument, "catalog": lab.catalog, "uid": whole.uid}
    exec(example, names)
    assert names["outcome"].passed and lab.instrument.drive == whole.calibration.drive


def keeps_the_last_good_one(lab, whole):
    lab.inject(lab.instrument, "lamp_level=10000")
    with pytest.raises(CalibrationFailed, match="dim the lamp"):
        lab.run(calibrate_step(lab.instrument, "response"))
    assert newest(lab).uid == whole.uid


def fits_a_stored_step_again(lab, whole):
    run = lab.catalog[whole.history["response"]["uid"]]
    again = records.refit(run)
    assert again.to_json() == records.stored_report(run)
    assert np.array_equal(again.calibration.response, whole.calibration.response)
    (page,) = records.report_steps(run)
    assert page.passed and page.picture.startswith(b"\x89PNG")


def tells_every_cube_what_was_accepted(lab):
    lab.inject(lab.instrument, "lamp_level=1")
    lab.inject(lab.instrument, "panel_knock=1")
    with pytest.raises(CalibrationFailed, match="--accept"):
        lab.run(calibrate_step(lab.instrument, "rainbow"))
    accepted = lab.run(calibrate_step(lab.instrument, "rainbow", accept=True)).stored
    assert newest(lab).uid == accepted.uid
    with pytest.warns(KrismWarning):
        cube = lab.run(acquire(lab.instrument, max_frames=6)).acquisition.reconstruct()
    assert sum("accepted past a limit" in warning for warning in cube.warnings) == 1
    lab.inject(lab.instrument, "panel_knock=0")
    assert lab.run(calibrate_step(lab.instrument, "rainbow")).stored.warnings == ()


def never_passes_over_damage(folder, uid, label):
    files = [path for path in folder.rglob("*") if uid in str(path) and "outcome" in str(path)]
    largest = max(filter(Path.is_file, files), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    with open_runs(folder) as runs, pytest.raises(DamageError, match=uid[:8]):
        records.newest_calibration(runs, label)
