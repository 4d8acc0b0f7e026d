"""The steps of calibration, in order, and how any of them is measured and judged."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from krism.calibration import (
    alignment,
    panel,
    pinhole,
    polarisation,
    quick_check,
    rainbow,
    reflectance,
    resolution,
    response,
    sensor,
    verification,
)
from krism.calibration.certificate import Lamp
from krism.calibration.names import CHECK, FITTED_STEPS, STEP_NAMES, VERIFICATION, WHITE
from krism.calibration.outcome import UNFIT, Outcome, StepFailed
from krism.calibration.recording import LONGEST_S, Recording
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from krism.instrument.shots import Capture, Setpoints, Shots

# Frames of the wrong thing can leave a fit with no solution. Any other error is a mistake of ours.
_UNFITTABLE = (StepFailed, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Step:
    """A step of calibration: shots to take, and a fit to judge.

    Attributes:
        name: What `--step` calls it.
        title: What it measures.
        module: Has `measure`, which takes shots into a `Recording`, and `fit`, which gives a `Fit`.
        targets: The targets that it puts in view.
        needs: The steps that must have passed before it.
        uses_aux: Whether it needs the auxiliary camera.
        waits: For a step that comes before settling is measured: the wait for the panel in
            seconds, and the wait for the rotators over the profile's.
    """

    name: str
    title: str
    module: Any
    targets: tuple[str, ...] = ("white",)
    needs: tuple[str, ...] = ()
    uses_aux: bool = False
    waits: tuple[float, float] | None = None

    def check_design(self, design: Design) -> None:
        """Refuses a profile that lacks a target or a filter for this step."""
        for target in self.targets:
            if target not in design.calibration.targets:
                raise InputError(
                    f"the {self.name} step needs the {target!r} target: "
                    "add it to calibration.targets in the profile"
                )
        references = {band_pass.centre_nm for band_pass in rainbow.references(design)}
        if "rainbow" in (self.name, *self.needs) and len(references) < 3:
            raise InputError(
                "the wavelength axis needs three filters of different wavelengths: "
                "list them in calibration.filters, with reference = true"
            )

    def drive(self, calibration: Calibration) -> Setpoints:
        """How to run the parts while measuring."""
        if self.waits is None:
            return calibration.drive
        rotator_s = self.waits[1] * Setpoints.nominal(calibration.design).rotator_settle_s
        return replace(calibration.drive, panel_settle_s=self.waits[0], rotator_settle_s=rotator_s)

    def measure(
        self, calibration: Calibration, absent: Collection[str] = ()
    ) -> Shots[list[Capture]]:
        """Take the step's frames and return them. If they are useless it stops, and `fit` says why.

        Args:
            calibration: What is known so far.
            absent: The parts that the bench lacks: "shutter", "polarizer" or "aux_camera".
        """
        recording = Recording(calibration, absent=absent)
        with suppress(*_UNFITTABLE):
            yield from self.module.measure(recording)
        return recording.captures

    def fit(
        self,
        captures: Sequence[Capture],
        calibration: Calibration,
        lamp: Lamp | None = None,
        accept: bool = False,
        standard: np.ndarray | float = 1.0,
    ) -> Outcome:
        """Fit and judge live or stored captures.

        Args:
            captures: The frames that `measure` asked for.
            calibration: The calibration that `measure` was given.
            lamp: The certified lamp, for a step that needs it.
            accept: Pass whatever the limits say, provided that there is a fit at all.
            standard: For the white reference, its reflectance: a number, or one for each band.

        Returns:
            The verdict, with the findings and the new calibration.
        """
        outcome = partial(Outcome, self.name, self.title)
        try:
            with np.errstate(all="ignore"):
                fit = self.module.fit(Recording(calibration, captures, lamp, standard=standard))
                if accept:
                    _require_usable(fit.calibration)
        except _UNFITTABLE as failure:
            advice = str(failure) if isinstance(failure, StepFailed) else UNFIT
            seen = {"last frame": captures[-1]} if captures else {}
            return outcome(calibration, [], advice, seen)
        refusals = [f.message for f in fit.findings if f.verdict == "refused"]
        if refusals and not accept:
            return outcome(calibration, fit.findings, refusals[0], fit.curves)
        doubts = [*refusals, *(f.message for f in fit.findings if f.verdict == "warning")]
        doubts += fit.warnings
        accepted = accept and bool(doubts)
        where = f"the calibration's {self.name} step"
        prefix = f"{where} was accepted past a limit (--accept)" if accepted else f"in {where}"
        warnings = tuple(f"{prefix}: {doubt}" for doubt in doubts)
        done = tuple(name for name in STEP_NAMES if name in (*fit.calibration.steps, self.name))
        kept = [entry for entry in fit.calibration.warnings if entry[0] != self.name]
        kept += [(self.name, warning) for warning in warnings]
        found = replace(fit.calibration, steps=done, warnings=tuple(kept))
        return outcome(found, fit.findings, "", fit.curves, warnings, accepted)


def _require_usable(calibration: Calibration) -> None:
    """What is accepted must still be a model that an acquisition can use."""
    try:
        calibration.optics()
    except InputError as error:
        raise StepFailed(f"{UNFIT} ({error})") from None


_PATIENT = (LONGEST_S, polarisation.PATIENCE)
_PATTERN = ("white", "pattern")
_ALL = (
    Step("sensor", "Darks, noise, ceiling and linearity", sensor, uses_aux=True, waits=_PATIENT),
    Step("polarisation", "Polarizer and rotators", polarisation, waits=_PATIENT),
    Step("panel", "Grey response and settling", panel, waits=(0.0, 0.0)),
    Step("alignment", "Cameras to panel", alignment, _PATTERN, needs=("sensor",), uses_aux=True),
    Step(
        "rainbow",
        "Rainbow, aperture code and wavelengths",
        rainbow,
        needs=STEP_NAMES[:4],
        uses_aux=True,
    ),
    Step(
        "response",
        "Spectral response, flat field and the panel's colour",
        response,
        needs=STEP_NAMES[:5],
    ),
    Step(
        "pinhole",
        "Point-spread function and the panel's phase",
        pinhole,
        targets=("pinhole",),
        needs=STEP_NAMES[:5],
    ),
    Step(
        "resolution",
        "Spectral and spatial resolution",
        resolution,
        targets=("white", "star", "pattern"),
        needs=STEP_NAMES[:7],
    ),
    Step(VERIFICATION, "End-to-end test", verification, needs=FITTED_STEPS),
    Step(WHITE, "White reference", reflectance, targets=("reference",), needs=FITTED_STEPS),
    Step(CHECK, "Quick check", quick_check, _PATTERN, needs=FITTED_STEPS, uses_aux=True),
)
STEPS = {step.name: step for step in _ALL}
