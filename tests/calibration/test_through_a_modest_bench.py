"""A lab's first day: no polarizer motor, no shutter, a slow panel and a camera that clips early."""

import json
from importlib.resources import files

import pytest

from benchmarks.calibration import acquire
from krism import metrics, read_cube
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig

SIMULATION = """[simulation]
seed = 2
realistic = "basic"
without = ["polarizer", "shutter"]
panel_settle_s = 0.25
camera_ceiling = 4000
"""


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_it_ends_within_a_decibel_of_the_motorised_bench(
    tmp_path, krism_command, monkeypatch, design, realistic_outcomes
):
    profile = tmp_path / "modest.toml"
    small = (files("profiles") / "builtin" / "sim-small.toml").read_text(encoding="utf-8")
    profile.write_text(small.replace("[simulation]\n", SIMULATION), encoding="utf-8")
    flags = ("--profile", profile, "--catalog", tmp_path / "catalog", "--json")

    # The operator presses Enter, and the simulator's stand-in does what was asked.
    presses = []
    monkeypatch.setattr("builtins.input", lambda: presses.append("Enter") or "")

    assert krism_command("doctor", *flags)[0] == 0
    presses.clear()
    status, printed, _ = krism_command("calibrate", *flags)
    calibrated = json.loads(printed)
    assert (status, calibrated["in_force"], calibrated["warnings"]) == (0, True, [])
    values = {f["label"]: f["value"] for step in calibrated["steps"] for f in step["findings"]}
    assert (values["polarizer"], values["main camera: ceiling"]) == ("set by hand", 4000)
    assert values["panel settling"] > 230
    # Live noise cannot be seeded, and about one draw in eight costs any bench two decibels.
    outs = [tmp_path / f"cube-{draw}.npz" for draw in range(3)]
    for out in outs:
        status, printed, _ = krism_command("acquire", *flags, "--out", out)
        assert (status, json.loads(printed)["warnings"]) == (0, [])
    # The cap goes on and off, and the polarizer is turned. The acquisition asks for nothing.
    assert len(presses) == 3

    rig = DirectRig(OpticalBench(design, 2, realistic="basic"))
    motorised = acquire(rig, realistic_outcomes["verification"].calibration).to_array()
    truth = rig.bench.scene.cube()
    motorised_db, *modest_db = (
        metrics.psnr(truth, cube, gain=metrics.fit_gain(truth, cube))
        for cube in (motorised, *(read_cube(out).data for out in outs))
    )
    assert max(modest_db) > motorised_db - 1
    assert motorised_db > 35
