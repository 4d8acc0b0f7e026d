"""Calibrate seeded benches, and score each against its hidden errors.

    python -m benchmarks.calibration [--profile sim-small] [--seeds 3] [--realistic] [--write]
    python -m benchmarks.calibration --time

The first form runs with no IOC and no waiting. The second times `krism calibrate` itself.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable

import numpy as np

import krism
from benchmarks.pages import DOCS, fill, table, write_csv
from krism import methods, metrics
from krism.calibration.certificate import Lamp
from krism.calibration.names import STEP_NAMES, VERIFICATION
from krism.calibration.outcome import Outcome
from krism.calibration.steps import STEPS
from krism.cube import LowRankCube
from krism.instrument.calibration import Calibration
from krism.instrument.exposure import shots_for
from krism.instrument.geometry import rms_distance
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.truth import true_calibration

SCORED_NM = (420, 680)
FIGURES = {
    "registration_px": "Registration, RMS (camera pixels)",
    "wavelength_nm": "Worst wavelength error (nm)",
    "response_percent": "Worst error of the response from 420 to 680 nm (%)",
    "wrong_bits": "Bits of the code read wrongly",
    "test_percent": "The closing test's error (%)",
}


def run_step(rig: DirectRig, name: str, calibration: Calibration) -> Outcome:
    step = STEPS[name]
    captures = rig.run(step.measure(calibration, rig.bench.without), step.drive(calibration))[1]
    return step.fit(captures, calibration, Lamp.read(calibration.design))


def calibrate(rig: DirectRig, names: Iterable[str] = STEP_NAMES) -> dict[str, Outcome]:
    calibration, outcomes = Calibration.nominal(rig.bench.design), {}
    for name in names:
        outcomes[name] = run_step(rig, name, calibration)
        if not outcomes[name].passed:
            raise krism.KrismError(f"the {name} step failed: {outcomes[name].advice}")
        calibration = outcomes[name].calibration
    return outcomes


def calibration_errors(found: Calibration, bench: OpticalBench) -> dict[str, float]:
    design, truth = bench.design, true_calibration(bench)
    bands_nm = design.optics.wavelengths_nm
    corners = np.array([(height, nm) for height in (-0.5, 0.5) for nm in bands_nm[[0, -1]]])
    seen = [
        getattr(found, name).inverse()(getattr(truth, name)(corners))
        for name in ("rainbow_to_camera", "rainbow_to_panel")
    ]
    white = found.level_range[1]
    seen_white, true_white = (one.response * one.transmission[white] for one in (found, truth))
    ratio = (seen_white / true_white)[_scored(bands_nm)]
    true_code = bench.errors.optics(design).aperture_code
    missed_px = rms_distance(found.field_to_panel, truth.field_to_panel, found.shape)
    return {
        "registration_px": missed_px / truth.field_to_panel.scale,
        "wavelength_nm": np.abs(np.array(seen) - corners)[..., 1].max(),
        "response_percent": 100 * np.abs(ratio / ratio.mean() - 1).max(),
        "wrong_bits": sum(a != b for a, b in zip(found.aperture.code, true_code, strict=True)),
    }


def acquire(rig: DirectRig, calibration: Calibration) -> LowRankCube:
    """The default method's cube, as a profile of this bench would take it."""
    optics, method = calibration.optics(), methods.DEFAULT_METHOD
    diffracts = "pattern_diffraction" in rig.bench.errors.effects
    requests = methods.start(method, optics, **({} if diffracts else {"offset": 0}))
    no_darks = "shutter" in rig.bench.without
    shots = shots_for(requests, calibration, method=method, stored_darks=no_darks)
    frames = rig.run(shots, calibration.drive)[0]
    return krism.reconstruct(
        frames, optics, **({} if diffracts else {"pattern_diffraction": False})
    )


def cube_scores(cube: LowRankCube, bench: OpticalBench) -> tuple[float, float]:
    """PSNR under one fitted gain, and the mean SAM of the patches' pixels (or else of all)."""
    scored = _scored(cube.wavelengths_nm)
    truth, found = bench.scene.cube()[..., scored], cube.to_array()[..., scored]
    patches = bench.scene.patches.values() or [np.s_[:, :]]
    sam_deg = np.mean([metrics.sam(truth[patch], found[patch]) for patch in patches])
    return metrics.psnr(truth, found, gain=metrics.fit_gain(truth, found)), float(sam_deg)


def score_seed(bench: OpticalBench, outcomes: dict[str, Outcome]) -> dict[str, float]:
    found, sharpness = outcomes[VERIFICATION].calibration, outcomes["resolution"].findings
    return calibration_errors(found, bench) | {
        "test_percent": float(outcomes[VERIFICATION].findings[-1].value),
        "fwhm_nm": max(float(f.value) for f in sharpness if "FWHM" in f.label),
        "mtf30": min(float(f.value) for f in sharpness if "after deconvolution" in f.label),
        "mtf30_before": min(float(f.value) for f in sharpness if "before" in f.label),
        "warnings": len(found.warnings),
    }


def score_seeds(profile: str, seeds: int, realistic: bool, write: bool) -> None:
    design, rows = load_profile(profile).design, []
    for seed in range(1, seeds + 1):
        bench = OpticalBench(design, seed, np.ones((8, 8, 2)), False, True, realistic=realistic)
        errors = score_seed(bench, outcomes := calibrate(rig := DirectRig(bench)))
        rows.append({"seed": seed} | {name: round(float(x), 3) for name, x in errors.items()})
        print(rows[-1], flush=True)
    lines = [
        (label, *(f"{x:.2g}" for x in np.percentile([row[name] for row in rows], (0, 50, 100))))
        for name, label in FIGURES.items()
    ]
    print(text := table(("Figure", "Least", "Median", "Most"), lines))
    if write:
        write_csv(DOCS / "figures/calibration.csv", rows)
        fill("errors", text, DOCS / "guides/calibration.md")
        found = outcomes[VERIFICATION].calibration
        outcomes |= {name: run_step(rig, name, found) for name in ("white", "check")}
        print(*(outcomes[name].summary() for name in ("white", "check")), sep="\n")
        limits = [
            {
                "step": step,
                "figure": f.label,
                "unit": f.unit,
                "limits": f.limit_text,
                "advice": f.advice,
            }
            for step, outcome in outcomes.items()
            for f in outcome.findings
            if f.limit_text
        ]
        write_csv(DOCS / "figures/calibration-limits.csv", limits)


def time_command(profile: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--profile", profile, "--seed", "1", "--catalog", folder, "--json"]
        started_s = time.monotonic()
        command = [sys.executable, "-m", "profiles", "calibrate", *flags]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        seconds = time.monotonic() - started_s
    print(f"{len(json.loads(printed)['steps'])} steps in {seconds:.0f} s")


def _scored(bands_nm: np.ndarray) -> slice:
    return slice(*np.searchsorted(bands_nm, SCORED_NM))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--profile", default="sim-small")
    parser.add_argument("--seeds", type=int, default=3, help="seeds 1 to this")
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    parser.add_argument("--realistic", action="store_true", help="with every effect of real parts")
    parser.add_argument("--time", action="store_true", help="time the command, through the IOCs")
    args = parser.parse_args()
    if args.time:
        time_command(args.profile)
    else:
        score_seeds(args.profile, args.seeds, args.realistic, args.write)


if __name__ == "__main__":
    main()
