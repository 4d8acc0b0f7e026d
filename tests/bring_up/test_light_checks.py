"""The doctor's light checks, on simulated benches that are sound and that are broken."""

from dataclasses import replace

import numpy as np
import pytest

from krism.instrument.shots import Setpoints
from profiles.doctor.light_checks import LightChecks
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig


def examine(
    design, seed=1, spoil=lambda shot, drive: shot, faults=None, drive=None, target="white", **bench
):
    """`spoil` turns the shot that was asked for into the one that a broken bench takes."""
    patch = np.random.default_rng(0).random((40, 50, design.optics.bands))
    rig = DirectRig(OpticalBench(design, seed, scene=patch, **bench))
    for name, value in (faults or {}).items():
        rig.set_fault(name, value)
    take, drive = rig.take, drive or Setpoints.nominal(design)
    rig.take = lambda shot, drive: take(spoil(shot, drive), drive)
    findings, _ = rig.run(
        LightChecks(design, drive, (target,), True, bench.get("without", ())).run(), drive
    )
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
    nominal = Setpoints.nominal(small_design)
    exchanged = replace(nominal, image=nominal.spectrum, spectrum=nominal.image)
    assert "swap image_volts" in examine(small_design, drive=exchanged)["path switching"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_realistic_bench_passes(small_design, seed):
    scales = {"lamp_flicker": 3, "rotator_colour": 1.5}
    findings = examine(
        small_design, seed, realistic=True, effect_scales=scales, panel_settle_s=0.004
    )
    assert all(found.startswith("ok") for found in findings.values()), findings


@pytest.mark.parametrize("half_waves", [1.0, 1.5, 2.0])
def test_a_panel_that_goes_over_its_peak_passes(small_design, half_waves):
    def over_the_peak(shot, _):
        passed = np.sin(np.pi / 2 * half_waves * shot.levels / 255) ** 2
        # What is left at a whole wave is the light of other colours.
        return replace(
            shot, levels=np.rint(255 * (0.9 * passed + 0.1 * (shot.levels > 0))).astype(np.uint8)
        )

    findings = examine(small_design, spoil=over_the_peak)
    assert all(found.startswith("ok") for found in findings.values()), findings


def test_exchanged_ports_are_noticed(small_design):
    findings = examine(small_design, exchanged_rotators=True)
    assert findings["rotators' ports"].startswith("warn")


def test_with_no_shutter_nobody_is_asked_to_cap_the_lens(small_design):
    def never_dark(shot, _):
        assert shot.shutter_open
        return shot

    findings = examine(small_design, spoil=never_dark, without=("shutter", "polarizer"))
    assert all(found.startswith("ok") for found in findings.values()), findings
    unlit = examine(small_design, faults={"lamp_level": 0}, without=("shutter",))
    assert "switch the lamp on" in unlit["image path"]
