"""Calibrate seeded benches, and score each against its hidden errors.

    python -m benchmarks.calibration [--profile sim] [--seeds 20] [--scene colour-checker]
    python -m benchmarks.calibration --realistic [--seeds 10]
    python -m benchmarks.calibration --time

The first two forms run with no IOC and no waiting. With ideal parts each seed is compared with the
bench as designed. With realistic ones it is compared with the same seed built of ideal parts, under
pattern diffraction. The third form times `krism calibrate` itself.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable

import numpy as np

import krism
from krism import methods, metrics
from krism.calibration.certificate import read_certificate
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
# Each figure's worst value over the seeds, and the bound that it must keep.
TARGETS = {
    "registration_px": (max, 0.2),
    "wavelength_nm": (max, 0.2),
    "response_percent": (max, 2.0),
    "wrong_bits": (max, 0),
    "fwhm_nm": (max, 3.0),
    "mtf30": (min, 0.4),
    "sam_deg": (max, 3.0),
    "loss_db": (max, 1.5),
    "gain_over_nominal_db": (min, 3.0),
    "warnings": (max, 0),
}
# Real filters are known only to a fifth of their width, and the wavelengths no better.
REALISTIC_TARGETS = {"wavelength_nm": (max, 1.0), "loss_db": (max, 3.0)}


def run_step(rig: DirectRig, name: str, calibration: Calibration) -> Outcome:
    step = STEPS[name]
    captures = rig.run(step.measure(calibration, rig.bench.without), step.drive(calibration))[1]
    return step.fit(captures, calibration, read_certificate(calibration.design))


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


def score_seed(bench: OpticalBench, perfect_db: float) -> dict[str, float]:
    rig = DirectRig(bench)
    outcomes = calibrate(rig)
    found, sharpness = outcomes[VERIFICATION].calibration, outcomes["resolution"].findings
    cube = acquire(rig, found)
    psnr_db, sam_deg = cube_scores(cube, bench)
    with warnings.catch_warnings(action="ignore", category=krism.KrismWarning):
        nominal_db = cube_scores(acquire(rig, Calibration.nominal(bench.design)), bench)[0]
    return calibration_errors(found, bench) | {
        "fwhm_nm": max(float(f.value) for f in sharpness if "FWHM" in f.label),
        "mtf30": min(float(f.value) for f in sharpness if "after deconvolution" in f.label),
        "mtf30_before": min(float(f.value) for f in sharpness if "before" in f.label),
        "test_percent": float(outcomes[VERIFICATION].findings[-1].value),
        "warnings": len(cube.warnings),
        "sam_deg": sam_deg,
        "psnr_db": psnr_db,
        "nominal_db": nominal_db,
        "loss_db": perfect_db - psnr_db,
        "gain_over_nominal_db": psnr_db - nominal_db,
    }


def perfect_score(bench: OpticalBench) -> float:
    return cube_scores(acquire(DirectRig(bench), true_calibration(bench)), bench)[0]


def score_seeds(profile: str, seeds: int, scene: str, realistic: bool) -> bool:
    design = load_profile(profile).design
    designed = OpticalBench(design, 0, scene)
    perfect_db, rows = np.nan if realistic else perfect_score(designed), []
    for seed in range(1, seeds + 1):
        if realistic:
            ideal = OpticalBench(design, seed, designed.scene, pattern_diffraction=True)
            perfect_db = perfect_score(ideal)
        bench = OpticalBench(design, seed, designed.scene, realistic=realistic)
        rows.append(score_seed(bench, perfect_db))
        print(f"seed {seed}:", *(f"{k} {v:.3g}" for k, v in rows[-1].items()), sep="  ", flush=True)

    targets = TARGETS | (REALISTIC_TARGETS if realistic else {})
    print("\n| Figure | Least | Median | Most | Target |\n|---|---|---|---|---|")
    met = True
    for name in rows[0]:
        values, verdict = [row[name] for row in rows], ""
        if name in targets:
            worst, bound = targets[name]
            kept = worst(*values, bound) == bound
            met, verdict = met and kept, f"{bound:g}: {'met' if kept else 'MISSED'}"
        spread = " | ".join(f"{x:.3g}" for x in np.percentile(values, (0, 50, 100)))
        print(f"| {name} | {spread} | {verdict} |")
    return met


def time_command(profile: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--profile", profile, "--seed", "1", "--catalog", folder, "--json"]
        started_s = time.monotonic()
        command = [sys.executable, "-m", "profiles", "calibrate", *flags]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        seconds = time.monotonic() - started_s
    print(f"{len(json.loads(printed)['steps'])} steps in {seconds:.0f} s (target: under 180 s)")
    return seconds < 180


def _scored(bands_nm: np.ndarray) -> slice:
    return slice(*np.searchsorted(bands_nm, SCORED_NM))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--profile", default="sim")
    parser.add_argument("--seeds", type=int, default=20, help="seeds 1 to this")
    parser.add_argument("--scene", default="colour-checker")
    parser.add_argument("--realistic", action="store_true", help="with every effect of real parts")
    parser.add_argument("--time", action="store_true", help="time the command, through the IOCs")
    args = parser.parse_args()
    if args.time:
        return int(not time_command(args.profile))
    return int(not score_seeds(args.profile, args.seeds, args.scene, args.realistic))


if __name__ == "__main__":
    sys.exit(main())
