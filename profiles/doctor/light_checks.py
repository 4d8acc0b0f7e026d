"""Prove through the cameras that the shutter, the panel and both rotators act on the light.

Each test asks only for a clear change, not for good contrast, as it must pass before calibration.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from krism.instrument.design import Design
from krism.instrument.metering import Exposures
from krism.instrument.shots import Setpoints, Shot, Shots
from krism.model.frames import PRODUCTS

CHECKS = ("image path", "spectrum path", "path switching")

BLOCKS = 32
FIRST_EXPOSURE_S = 0.002
METERING_FRAMES = 8
# As shares of the camera's range.
CLIPPED, AIM, DIM, FAINTEST = 0.9, 0.45, 0.2, 0.005
# As shares of the light. Noise and a lamp's flicker stay well below this.
CLEAR_CHANGE = 0.12
# The share of a rainbow that falls beside the field, at the least.
SPILL = 0.02
# A panel's response can come full circle, so that only a grey differs from its top level.
DARKER_LEVELS = (0, 128)
EXCHANGED_PORTS = (
    "the light on the panel changes with output_rotator and not with input_rotator, so their "
    "ports seem to be exchanged: swap the two in the profile, and restart the IOC"
)


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, which is one line of `krism doctor`.

    Attributes:
        check: What was checked.
        status: How it went.
        message: What was seen. Unless the status is "ok", the cause and then the remedy.
    """

    check: str
    status: Literal["ok", "warn", "fail", "skip"]
    message: str


@dataclass(frozen=True)
class View:
    """A metered shot, and its light in blocks, as shares of the camera's range."""

    shot: Shot
    dark: np.ndarray
    light: np.ndarray
    clipped: bool

    @property
    def is_lit(self) -> bool:
        return bool(self.light.max() > max(FAINTEST, CLEAR_CHANGE * self.dark.max()))

    @property
    def rate(self) -> float:
        return float(self.light.sum()) / self.shot.exposure_s


class LightChecks:
    """The procedure that looks at the light.

    Args:
        design: The instrument's design.
        drive: The settings of each light path.
        targets: These are tried in turn until one is lit.
        aux: Whether there is an auxiliary camera that works.
        absent: Which of "shutter" and "polarizer" have no motor.
    """

    def __init__(
        self,
        design: Design,
        drive: Setpoints,
        targets: tuple[str, ...],
        aux: bool,
        absent: Collection[str] = (),
    ) -> None:
        self._design, self._drive, self._targets, self._aux = design, drive, targets, aux
        self._absent = absent

    def run(self) -> Shots[list[Finding]]:
        """Yields each shot, and returns a finding for each check."""
        for target in self._targets:
            white = Shot("image", self._flat(255), FIRST_EXPOSURE_S, target=target)
            views = {}
            for path in PRODUCTS:
                views[path] = yield from self._meter(replace(white, path=path))
            if any(view.is_lit for view in views.values()):
                break
        findings = []
        for path, view in views.items():
            findings.append((yield from self._check_view(f"{path} path", view)))
        switching = yield from self._check_switching(views["image"], views["spectrum"])
        if switching.status == "fail" and "polarizer" in self._absent:
            advice = "; or the polarizer is not set yet, which `krism calibrate` guides you through"
            switching = Finding(switching.check, "warn", switching.message + advice)
        findings.append(switching)
        if self._aux:
            view = yield from self._meter(replace(white, camera="aux_camera"))
            findings.append((yield from self._check_view("aux camera's view", view)))
            if findings[-1].status == "ok" and (yield from self._ports_are_exchanged(view)):
                findings.append(Finding("rotators' ports", "warn", EXCHANGED_PORTS))
        return findings

    def _flat(self, level: int) -> np.ndarray:
        return np.full(self._design.panel.shape, level, np.uint8)

    def _shares(self, shot: Shot) -> Shots[np.ndarray]:
        camera = getattr(self._design, shot.camera)
        counts = (yield shot).counts.astype(np.float32)
        return (counts - camera.black_level_counts) / (
            camera.max_counts - camera.black_level_counts
        )

    def _meter(self, shot: Shot) -> Shots[View]:
        camera = getattr(self._design, shot.camera)
        exposures = Exposures(self._design.model_copy(update={"camera": camera}))
        exposure_s = exposures.at_most(shot.exposure_s)
        for _ in range(METERING_FRAMES):
            shot = replace(shot, exposure_s=exposure_s)
            shares = yield from self._shares(shot)
            peak = float(np.percentile(shares, 99.9))
            factor = 1 / 8 if peak > CLIPPED else AIM / max(peak, AIM / 30)
            exposure_s = exposures.at_most(factor * exposure_s)
            if DIM <= peak <= CLIPPED or exposure_s == shot.exposure_s:
                break
        unlit = replace(shot, shutter_open=False)
        if "shutter" in self._absent:
            # Near enough for these checks, and nobody need cap the lens.
            unlit = replace(shot, levels=self._flat(0), exposure_s=camera.min_exposure_s)
        dark = _in_blocks((yield from self._shares(unlit)))
        return View(shot, dark, _in_blocks(shares) - dark, peak > CLIPPED)

    def _change(self, view: View, shot: Shot) -> Shots[float]:
        """How far this shot's light is from the view's: 0 is the same, 1 is all or nothing."""
        light = _in_blocks((yield from self._shares(shot))) - view.dark
        larger = max(np.linalg.norm(light), np.linalg.norm(view.light))
        return float(np.linalg.norm(light - view.light) / larger)

    def _check_view(self, check: str, view: View) -> Shots[Finding]:
        shot = view.shot
        exposure = f"{1000 * shot.exposure_s:.3g} ms"
        if not view.is_lit:
            return Finding(check, "fail", _why_unlit(view, exposure, "shutter" in self._absent))
        if view.clipped:
            message = f"the camera saturates even at {exposure}: dim the light, or add a filter"
            return Finding(check, "fail", message)
        for level in DARKER_LEVELS:
            change = yield from self._change(view, replace(shot, levels=self._flat(level)))
            if change > CLEAR_CHANGE:
                break
        else:
            if "shutter" in self._absent and view.light.max() < DIM:
                # With no dark of the same exposure, dark current passes for faint light.
                return Finding(check, "fail", _why_unlit(view, exposure, True))
            return Finding(
                check,
                "fail",
                f"black and white on the panel differ by only {change:.0%}: check that the panel "
                "is on, that the profile names its monitor, and the polarizers around it",
            )
        return Finding(
            check, "ok", f"lit at {exposure}; the panel changes the light by {change:.0%}"
        )

    def _check_switching(self, image: View, spectrum: View) -> Shots[Finding]:
        check = CHECKS[-1]
        lit = [view for view in (image, spectrum) if view.is_lit and not view.clipped]
        if not lit:
            return Finding(check, "skip", "it needs a well-lit path")
        idle = []
        for side in ("input", "output"):
            if not (yield from self._rotator_acts(side, lit)):
                idle.append(f"{side}_rotator")
        if idle:
            return Finding(
                check,
                "fail",
                f"the light does not change with {' or '.join(idle)}: check the cell's cable, its "
                "image_volts and spectrum_volts, and the polarizer's angle_deg",
            )
        if len(lit) < 2:
            return Finding(check, "skip", "both rotators act, but one path is not well lit")
        return Finding(check, *self._compare_paths(image, spectrum))

    def _rotator_acts(self, side: str, views: list[View]) -> Shots[bool]:
        for view in views:
            if (yield from self._change_with(side, view)) > CLEAR_CHANGE:
                return True
        return False

    def _change_with(self, side: str, view: View) -> Shots[float]:
        """The change in a view when one rotator alone takes the other path's voltage."""
        key = f"{side}_volts"
        other = self._drive.spectrum if view.shot.path == "image" else self._drive.image
        crossed = replace(self._drive.light_path(view.shot.path), **{key: getattr(other, key)})
        return (yield from self._change(view, replace(view.shot, path=crossed)))

    def _ports_are_exchanged(self, aux: View) -> Shots[bool]:
        """Only the input rotator comes before the panel, so only it can change what falls there."""
        if (yield from self._change_with("input", aux)) > CLEAR_CHANGE:
            return False
        return (yield from self._change_with("output", aux)) > 2 * CLEAR_CHANGE

    def _compare_paths(
        self, image: View, spectrum: View
    ) -> tuple[Literal["ok", "warn", "fail"], str]:
        first, second = (view.light / np.linalg.norm(view.light) for view in (image, spectrum))
        if np.linalg.norm(first - second) <= CLEAR_CHANGE:
            dim, bright = PRODUCTS if image.rate < spectrum.rate else PRODUCTS[::-1]
            return "fail", (
                f"the {dim} path shows only a ghost of the {bright} path: "
                "look for what blocks its arm, or for a mirror out of line"
            )
        if self._share_beside_field(image) > SPILL > 2 * self._share_beside_field(spectrum):
            return "warn", (
                "the image is wider than the rainbow, so the paths may be exchanged: if so, swap "
                "image_volts and spectrum_volts of both rotators"
            )
        return "ok", "each rotator acts on the light, and the two paths show different pictures"

    def _share_beside_field(self, view: View) -> float:
        profile = view.light.sum(axis=0)
        offsets = np.abs((np.arange(profile.size) + 0.5) / profile.size - 0.5)
        beside = offsets > self._design.optics.columns / self._design.camera.columns / 2
        return float(profile[beside].sum() / profile.sum())


def _why_unlit(view: View, exposure: str, no_shutter: bool) -> str:
    if view.dark.max() > DIM / 2 and no_shutter:
        return (
            "the frame is bright even at the shortest exposure with the panel black: dim the "
            "light, keep room light out, and check black_level_counts"
        )
    if view.dark.max() > DIM / 2:
        return (
            f"the frame is as bright with the shutter closed, at {exposure}: check that the "
            "shutter is in the beam, that no room light gets in, and black_level_counts"
        )
    return (
        f"no light reaches the camera in {exposure}: switch the lamp on, put something bright "
        "in view, and look for a cap or a filter in the beam"
    )


def _in_blocks(frame: np.ndarray) -> np.ndarray:
    """Means over a coarse grid, in which noise and hot pixels count for little."""
    for axis, length in enumerate(frame.shape):
        starts = np.unique(np.arange(BLOCKS) * length // BLOCKS)
        sizes = np.diff(starts, append=length)
        frame = np.add.reduceat(frame, starts, axis) / np.expand_dims(sizes, 1 - axis)
    return frame
