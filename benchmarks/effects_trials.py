"""Calibrate a simulated bench as a lab would, acquire scenes on it, and score the cubes."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import krism
from krism import methods, metrics
from krism.calibration.certificate import Lamp
from krism.calibration.names import STEP_NAMES
from krism.calibration.steps import STEPS
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from krism.instrument.exposure import shots_for
from profiles.profile import load_profile
from sim_iocs import builtin_scenes
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.effects import Effects
from sim_iocs.scenes import Scene, scene_from_cube

Tables = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Bench:
    """A simulated bench. It always has pattern diffraction.

    Attributes:
        profile: The profile whose design it starts from.
        seed: Draws its hidden errors.
        effects: How its parts differ from ideal ones.
        stated: Changes to the design that the profile states.
        unstated: Changes to the parts of which the profile knows nothing.
    """

    profile: str
    seed: int
    effects: Effects = field(default_factory=Effects)
    stated: Tables = field(default_factory=dict)
    unstated: Tables = field(default_factory=dict)

    @property
    def design(self) -> Design:
        """What calibration is told."""
        return _changed(load_profile(self.profile).design, self.stated)

    @property
    def ideal(self) -> "Bench":
        """The same seed with ideal parts."""
        return dataclasses.replace(self, effects=Effects(), unstated={})

    def rig(self, scene: str) -> DirectRig:
        """The bench, newly switched on and looking at a scene."""
        built = _changed(self.design, self.unstated)
        seen = load_scene(scene, self.design)
        return DirectRig(OpticalBench(built, self.seed, seen, False, True, realistic=self.effects))


@dataclass(frozen=True)
class Score:
    """One cube. With a `refusal`, the figures are those that `--accept` gives, if it gives any."""

    psnr_db: float = np.nan
    sam_deg: float = np.nan
    warnings: Sequence[str] = ()
    refusal: str = ""


def calibrate(bench: Bench, scene: str = "colour-checker") -> tuple[Calibration | None, str]:
    """The calibration, accepted past any limit; and the first refusal, if there was one."""
    rig, refusal = bench.rig(scene), ""
    calibration, lamp = Calibration.nominal(bench.design), Lamp.read(bench.design)
    for step in (STEPS[name] for name in STEP_NAMES):
        captures = rig.run(step.measure(calibration), step.drive(calibration))[1]
        outcome = step.fit(captures, calibration, lamp)
        if not outcome.passed:
            refusal = refusal or f"{step.name}: {outcome.advice}"
            outcome = step.fit(captures, calibration, lamp, accept=True)
        if not outcome.passed:
            return None, refusal
        calibration = outcome.calibration
    return calibration, refusal


def score(bench: Bench, calibration: Calibration | None, scene: str, refusal: str = "") -> Score:
    """Take the default run, and score the scene's own pixels, without any black around it."""
    if calibration is None:
        return Score(refusal=refusal)
    rig, optics, doubts = bench.rig(scene), calibration.optics(), list[str]()
    method = methods.DEFAULT_METHOD
    shots = shots_for(methods.start(method, optics), calibration, method=method, warn=doubts.append)
    try:
        frames = rig.run(shots, calibration.drive)[0]
        with warnings.catch_warnings(action="ignore", category=krism.KrismWarning):
            cube = krism.reconstruct(frames, optics)
    except krism.KrismError as error:
        return Score(refusal=refusal or f"acquisition: {error}")
    own = rig.bench.scene.own_pixels
    truth, found = rig.bench.scene.cube()[own], cube.to_array()[own]
    psnr_db = metrics.psnr(truth, found, gain=metrics.fit_gain(truth, found))
    said = [*(text for _, text in calibration.warnings), *doubts, *cube.warnings]
    return Score(psnr_db, metrics.sam(truth, found), list(dict.fromkeys(said)), refusal)


@cache
def load_scene(name: str, design: Design) -> Scene:
    """A built-in scene, or a file over the waveband, binned by as much as still fills the field."""
    optics = design.optics
    if name.partition(":")[0] in builtin_scenes.BUILTIN_SCENES:
        return builtin_scenes.load_scene(name, optics)
    cube = krism.read_cube(Path(name)).physical()
    size = max(min(len(cube) // optics.rows, cube.shape[1] // optics.columns), 1)
    rows, columns = (length // size for length in cube.shape[:2])
    binned = cube[: rows * size, : columns * size].reshape(rows, size, columns, size, -1)
    return scene_from_cube(binned.mean(axis=(1, 3)), None, optics, stretch=True)


def _changed(design: Design, tables: Tables) -> Design:
    dumped = design.model_dump()
    return Design(**dumped | {name: dumped[name] | dict(keys) for name, keys in tables.items()})
