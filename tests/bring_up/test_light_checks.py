"""The doctor's light checks, on simulated benches that are sound and that are broken."""

from dataclasses import replace

import numpy as np
import pytest

from krism.instrument.shots import Drive
from profiles.doctor.light_checks import LightChecks
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig


def examine(
    design, seed=1, spoil=lambda shot, drive: shot, faults=None, drive=None, target="white"
):
    """`spoil` turns the shot that was asked for into the one that a broken bench takes."""
    patch = np.random.default_rng(0).random((40, 50, design.optics.bands))
    rig = DirectRig(OpticalBench(design, seed, scene=patch))
    for name, value in (faults or {}).items():
        rig.set_fault(name, value)
    take, drive = rig.take, drive or Drive.nominal(design)
    rig.take = lambda shot, drive: take(spoil(shot, drive), drive)
    findings, _ = rig.run(LightChecks(design, drive, (target,), aux=True).run(), drive)
    return {found.check: f"{found.status}: {found.message}" for found in findings}


def stuck(**volts):
    return lambda shot, drive: replace(shot, path=replace(drive.light_path(shot.path), **volts))


@pytest.mark.parametrize("target", ["white", "scene"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_sound_bench_passes_before_calibration(small_design, seed, target):
    findings = examine(small_design, seed, target=target)
    assert len(findings) == 4
    assert all(found.startswith("ok") for found in findings.values()), findings


@pytest.mark.parametrize(
    ("spoil", "check", "words"),
    [
        (
            lambda s, _: replace(s, levels=np.full_like(s.levels, 200)),
            "image path",
            "black and white",
        ),
        (lambda s, _: replace(s, shutter_open=True), "image path", "with the shutter closed"),
        (lambda s, _: replace(s, shutter_open=False), "spectrum path", "no light"),
        (stuck(input_volts=8.0), "path switching", "with input_rotator:"),
        (stuck(output_volts=1.5), "path switching", "with output_rotator:"),
        (stuck(input_volts=8.0, output_volts=8.0), "path switching", "input_rotator or output"),
    ],
)
def test_a_dead_part_is_named(small_design, spoil, check, words):
    finding = examine(small_design, spoil=spoil)[check]
    assert finding.startswith("fail") and words in finding


@pytest.mark.parametrize(("level", "words"), [(0, "switch the lamp on"), (1000, "saturates")])
def test_too_little_and_too_much_light(small_design, level, words):
    findings = examine(small_design, faults={"lamp_level": level})
    assert words in findings["image path"]
    assert findings["path switching"].startswith("skip")


def test_a_blocked_arm_is_not_mistaken_for_a_dim_one(small_design):
    def only_leakage(shot, drive):
        if drive.light_path(shot.path) == drive.image:
            return shot
        return replace(shot, path="image", exposure_s=shot.exposure_s / 10)

    finding = examine(small_design, spoil=only_leakage)["path switching"]
    assert finding.startswith("fail: the spectrum path shows only a ghost of the image path")


def test_exchanged_paths_are_pointed_out(small_design):
    nominal = Drive.nominal(small_design)
    exchanged = replace(nominal, image=nominal.spectrum, spectrum=nominal.image)
    assert "swap image_volts" in examine(small_design, drive=exchanged)["path switching"]
