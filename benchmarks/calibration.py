"""Calibrate seeded benches, and score each against its hidden errors.

    python -m benchmarks.calibration [--profile sim] [--seeds 20] [--scene colour-checker]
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
from krism import methods, metrics
from krism.calibration.names import STEP_NAMES
from krism.calibration.outcome import Outcome
from krism.calibration.response import read_certificate
from krism.calibration.steps import STEPS
from krism.cube import LowRankCube
from krism.instrument.calibration import Calibration
from krism.instrument.exposure import shots_for
from krism.instrument.geometry import rms_distance
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig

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
}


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
    design, maps = bench.design, bench.maps
    bands_nm = design.optics.wavelengths_nm
    corners = np.array([(height, nm) for height in (-0.5, 0.5) for nm in bands_nm[[0, -1]]])
    seen = [
        getattr(found, name).inverse()(getattr(maps, name)(corners))
        for name in ("rainbow_to_camera", "rainbow_to_panel")
    ]
    ratio = (found.response / bench.errors.response(design, bands_nm))[_scored(bands_nm)]
    true_code = bench.errors.optics(design).aperture_code
    missed_px = rms_distance(found.field_to_panel, maps.field_to_panel, found.shape)
    return {
        "registration_px": missed_px / maps.field_to_panel.scale,
        "wavelength_nm": np.abs(np.array(seen) - corners)[..., 1].max(),
        "response_percent": 100 * np.abs(ratio / ratio.mean() - 1).max(),
        "wrong_bits": sum(a != b for a, b in zip(found.aperture.code, true_code, strict=True)),
    }


def acquire(rig: DirectRig, calibration: Calibration) -> LowRankCube:
    optics = calibration.optics()
    shots = shots_for(methods.start("lanczos", optics), calibration, method="lanczos")
    return krism.reconstruct(rig.run(shots, calibration.drive)[0], optics)


def cube_scores(cube: LowRankCube, bench: OpticalBench) -> tuple[float, float]:
    """PSNR under one fitted gain, and the mean SAM of the patches' pixels (or else of all)."""
    scored = _scored(cube.wavelengths_nm)
    truth, found = bench.scene.cube()[..., scored], cube.to_array()[..., scored]
    patches = bench.scene.patches.values() or [np.s_[:, :]]
    sam_deg = np.mean([metrics.sam(truth[patch], found[patch]) for patch in patches])
    return metrics.psnr(truth, found, gain=metrics.fit_gain(truth, found)), float(sam_deg)


def score_seed(bench: OpticalBench, perfect_db: float) -> dict[str, float]:
    rig = DirectRig(bench)
    last = calibrate(rig)["resolution"]
    psnr_db, sam_deg = cube_scores(acquire(rig, last.calibration), bench)
    nominal_db = cube_scores(acquire(rig, Calibration.nominal(bench.design)), bench)[0]
    return calibration_errors(last.calibration, bench) | {
        "fwhm_nm": max(float(f.value) for f in last.findings if "FWHM" in f.label),
        "mtf30": min(float(f.value) for f in last.findings if "after deconvolution" in f.label),
        "mtf30_before": min(float(f.value) for f in last.findings if "before" in f.label),
        "sam_deg": sam_deg,
        "psnr_db": psnr_db,
        "nominal_db": nominal_db,
        "loss_db": perfect_db - psnr_db,
        "gain_over_nominal_db": psnr_db - nominal_db,
    }


def score_seeds(profile: str, seeds: int, scene: str) -> bool:
    design = load_profile(profile).design
    perfect = OpticalBench(design, 0, scene)
    perfect_db = cube_scores(acquire(DirectRig(perfect), Calibration.nominal(design)), perfect)[0]
    print(f"seed 0, as designed: {perfect_db:.2f} dB", flush=True)
    rows = []
    for seed in range(1, seeds + 1):
        rows.append(score_seed(OpticalBench(design, seed, perfect.scene), perfect_db))
        print(f"seed {seed}:", *(f"{k} {v:.3g}" for k, v in rows[-1].items()), sep="  ", flush=True)

    print("\n| Figure | Least | Median | Most | Target |\n|---|---|---|---|---|")
    met = True
    for name in rows[0]:
        values, verdict = [row[name] for row in rows], ""
        if name in TARGETS:
            worst, bound = TARGETS[name]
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
    parser.add_argument("--time", action="store_true", help="time the command, through the IOCs")
    args = parser.parse_args()
    if args.time:
        return int(not time_command(args.profile))
    return int(not score_seeds(args.profile, args.seeds, args.scene))


if __name__ == "__main__":
    sys.exit(main())
