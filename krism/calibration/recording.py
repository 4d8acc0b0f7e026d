"""Taking a step's frames with automatic exposure, and finding them again to fit them.

Each shot is tagged with a role and a number. Where an exposure was retaken, the last one counts.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from krism.calibration.certificate import Lamp
from krism.calibration.outcome import StepFailed
from krism.instrument.calibration import Calibration, Sensor
from krism.instrument.darks import DarkLevel
from krism.instrument.design import OPEN_FILTER, CameraDesign, Filter
from krism.instrument.geometry import block_means
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Capture, Shot, Shots
from krism.model.frames import PRODUCTS, Product

CAMERAS = ("camera", "aux_camera")
CAMERA_LABELS = {"camera": "main camera", "aux_camera": "auxiliary camera"}
LONGEST_S = 2.5
"""The wait that is taken to be enough for any part."""

_STREAMS = {"camera": "primary", "aux_camera": "aux"}
_AIMED_FILL = 0.7
_GOOD_FILL = (0.45, 0.85)
_FULL_FILL = 0.92
_CLIPPED_FILL = 0.97
_DARK_FILL = 0.015
_LEAKING_FILL = 0.25
_ATTEMPTS = 10
_BLOCK_PX = 8
_BEARABLE_FLICKER = 0.005
_MOST_REPEATS = 4
# Of a white frame's exposure: about the longest that a step gives to a dim pattern.
_BLACK_LENGTHENING = 16.0
# The brightest of an extended target's pixels may be hot ones that nothing has found yet.
_IGNORED_SHARE = 0.003


class Recording:
    """One step's captures, and what it takes to read them.

    Args:
        calibration: What was known when the step began.
        captures: The frames so far.
        lamp: The certified lamp, for a step that needs it.
        absent: The parts that the bench lacks: "shutter", "polarizer" (its motor), "aux_camera".
        standard: The reflectance of the white reference: a number, or one for each band.
    """

    def __init__(
        self,
        calibration: Calibration,
        captures: Sequence[Capture] = (),
        lamp: Lamp | None = None,
        absent: Collection[str] = (),
        standard: np.ndarray | float = 1.0,
    ) -> None:
        self.lamp, self.absent, self.standard = lamp, absent, standard
        self.calibration = calibration
        self.design = calibration.design
        self.captures = list(captures)
        self._dark_levels: dict[tuple[str, int], DarkLevel] = {}
        self._binned: dict[Capture, np.ndarray] = {}

    @property
    def white(self) -> np.ndarray:
        return self.uniform(self.calibration.level_range[1])

    def uniform(self, level: int) -> np.ndarray:
        return np.full(self.design.panel.shape, level, dtype=np.uint8)

    def camera(self, name: str) -> tuple[CameraDesign, Sensor]:
        sensor = self.calibration.sensor if name == "camera" else self.calibration.aux_sensor
        return getattr(self.design, name), sensor

    def ceiling_counts(self, camera: str) -> float:
        limits, sensor = self.camera(camera)
        return min(sensor.ceiling_counts or np.inf, limits.max_counts)

    def under(self, calibration: Calibration) -> Self:
        """The same captures, and any that are still to come, as another calibration reads them."""
        view = copy.copy(self)
        view.calibration, view._dark_levels, view._binned = calibration, {}, {}
        return view

    def knowing(self, **found: Any) -> Self:
        """As `under`, for the calibration with these attributes replaced."""
        return self.under(replace(self.calibration, **found))

    def with_sensor(self, camera: str, sensor: Sensor | None = None, **found: Any) -> Self:
        """As `under`, with a new description of a camera, or with some of it replaced."""
        sensor = replace(sensor or self.camera(camera)[1], **found)
        return self.knowing(**{"sensor" if camera == "camera" else "aux_sensor": sensor})

    @property
    def repeats_against_flicker(self) -> int:
        """How many frames to average where their brightness is the measurement."""
        wanted = np.ceil((self.calibration.flicker / _BEARABLE_FLICKER) ** 2)
        return int(np.clip(wanted, 1, _MOST_REPEATS))

    def shot(self, role: str, number: float = 0, **state: Any) -> Shot:
        """A shot of the white standard through a white panel, except as `state` says."""
        limits = self.camera(state.get("camera", "camera"))[0]
        guess_s = float(np.sqrt(limits.min_exposure_s * limits.max_exposure_s))
        start = Shot("image", self.white, guess_s, target="white")
        return _vary(start, role, number, state)

    def take(self, like: Shot, role: str = "", number: float = 0, **changes: Any) -> Shots[Capture]:
        """Takes a shot as it is, or in a new role with some of its state changed.

        Its exposure is kept within the camera's limits.
        """
        shot = _vary(like, role, number, changes) if role else like
        self.captures.append((yield self._exposed(shot, shot.exposure_s)))
        return self.captures[-1]

    def _exposed(self, shot: Shot, exposure_s: float) -> Shot:
        limits = self.camera(shot.camera)[0]
        exposure_s = min(max(exposure_s, limits.min_exposure_s), limits.max_exposure_s)
        return replace(shot, exposure_s=float(exposure_s))

    def take_unclipped(
        self, like: Shot, role: str, number: float = 0, **changes: Any
    ) -> Shots[Capture]:
        """As `take`, but with a shorter exposure for as long as the frame is nearly full."""
        capture = yield from self.take(like, role, number, **changes)
        while self.fill(capture) > _FULL_FILL:
            shot = capture.shot
            if shot.exposure_s <= self.camera(shot.camera)[0].min_exposure_s:
                self.require_light(capture)
                break
            capture = yield from self.take(replace(shot, exposure_s=shot.exposure_s / 2))
        return capture

    def repeat(self, like: Shot, count: int) -> Shots[None]:
        """Takes a shot again in the same role, until it has the numbers 0 to `count` - 1."""
        role = str(like.tags["role"])
        for number in range(len(self.repeats(role, like.camera)), count):
            yield from self.take(like, role, number)

    def take_dark(self, like: Shot) -> Shots[None]:
        """With no shutter, the darks that the sensor step stored serve instead."""
        if "shutter" not in self.absent:
            yield from self.take(like, "dark", shutter_open=False)

    def take_black(self, like: Shot) -> Shots[None]:
        """On a bench with infrared, a black panel on the path of a well exposed shot, just once."""
        if self.calibration.infrared and not self.series(role := f"black {like.path}"):
            exposure_s = _BLACK_LENGTHENING * like.exposure_s
            levels = self.uniform(self.calibration.level_range[0])
            yield from self.take_unclipped(like, role, levels=levels, exposure_s=exposure_s)

    def reducer(self) -> Reducer:
        """For the main camera's frames, with the step's own darks and black panels."""
        darks = [(dark.counts, dark.exposure_s) for dark in self.series("dark")]
        reducer = Reducer(self.calibration).with_darks(darks)
        for product in PRODUCTS:
            for black in self.series(f"black {product}")[-1:]:
                reducer = reducer.with_black(product, black.counts, black.exposure_s)
        return reducer

    def expose(self, like: Shot, role: str = "", number: float = 0, **changes: Any) -> Shots[Shot]:
        """Retakes a shot until it fills the camera well, and returns it with that exposure."""
        shot = _vary(like, role, number, changes) if role else like
        for _ in range(_ATTEMPTS):
            capture = yield from self.take(shot)
            fill = self.fill(capture)
            factor = 0.1 if fill >= _CLIPPED_FILL else _AIMED_FILL / max(fill, 0.005)
            shot = self._exposed(shot, capture.exposure_s * factor)
            is_at_limit = abs(shot.exposure_s / capture.shot.exposure_s - 1) < 0.02
            if is_at_limit or _GOOD_FILL[0] <= fill <= _GOOD_FILL[1]:
                break
        self.require_light(capture)
        return capture.shot

    def through(self, band_pass: Filter, like: Shot, role: str) -> Shots[Shot]:
        """As `expose`, through a filter, whose wavelength is the shot's number."""
        return self.expose(like, role, band_pass.centre_nm, filter=band_pass.name)

    def series(self, role: str, camera: str = "camera") -> list[Capture]:
        return [c for c in self.captures if (c.shot.tags["role"], c.shot.camera) == (role, camera)]

    def find(self, role: str, number: float = 0, camera: str = "camera") -> Capture:
        for capture in reversed(self.series(role, camera)):
            if capture.shot.tags["number"] == number:
                return capture
        for last in self.captures[-1:]:
            # Measuring stops at the first frame that no exposure can save.
            limits, exposure_s = self.camera(last.shot.camera)[0], last.shot.exposure_s
            between = 1.05 * limits.min_exposure_s < exposure_s < limits.max_exposure_s / 1.05
            if last.shot.shutter_open and not between:
                self.require_light(last)
        raise StepFailed(f"the step ended before its {role!r} frame: run it again")

    def rate(self, capture: Capture) -> np.ndarray:
        """A frame's light in counts a second, less the step's own darks if it has any."""
        camera = capture.shot.camera
        darks = [(dark.counts, dark.exposure_s) for dark in self.series("dark", camera)]
        key = (camera, len(darks))
        if key not in self._dark_levels:
            self.require_darkness(camera)
            self._dark_levels[key] = DarkLevel.of(self.camera(camera)[1], darks)
        light = self._dark_levels[key].subtract(capture.counts, capture.exposure_s)
        return light / np.float32(capture.exposure_s)

    def binned(self, capture: Capture) -> np.ndarray:
        """A frame's rate in coarse blocks. It is remembered, as searches ask for it often."""
        if capture not in self._binned:
            self._binned[capture] = block_means(self.rate(capture), _BLOCK_PX)
        return self._binned[capture]

    def binned_noise(self, capture: Capture) -> float:
        """The noise of `binned` along any one direction, such as that of another frame."""
        sensor, rate = self.camera(capture.shot.camera)[1], self.binned(capture)
        photons = max(rate.max(), 0) * capture.exposure_s / sensor.electrons_per_count
        lines = np.square([sensor.column_noise_counts, sensor.row_noise_counts]) @ rate.shape
        variance = (sensor.read_noise_counts**2 + photons) / _BLOCK_PX**2 + lines / _BLOCK_PX
        return float(np.sqrt(variance) / capture.exposure_s)

    def repeats(self, role: str, camera: str = "camera") -> list[Capture]:
        """A camera's frames in a role, one for each number."""
        latest = {capture.shot.tags["number"]: capture for capture in self.series(role, camera)}
        return list(latest.values()) or [self.find(role, camera=camera)]

    def flicker(self, role: str = "") -> float:
        """The RMS share by which the light differs between repeats of a shot; 0 if there are none.

        Args:
            role: The shot. By default, all that were repeated.
        """
        roles = [role] if role else sorted({str(c.shot.tags["role"]) for c in self.captures})
        squares, freedom = 0.0, 0
        for captures in (self.repeats(one) for one in roles if self.series(one)):
            first = captures[0]
            same = (
                c.shot.shutter_open and np.array_equal(c.shot.levels, first.shot.levels)
                for c in captures
            )
            if len(captures) > 1 and all(same) and self.fill(first) > _GOOD_FILL[0] / 2:
                light = np.array([self.binned(capture).sum() for capture in captures])
                squares += np.sum((light / light.mean() - 1) ** 2)
                freedom += len(light) - 1
        return float(np.sqrt(squares / max(freedom, 1)))

    def lit(self, role: str, number: float = 0, camera: str = "camera") -> np.ndarray:
        """The rate of a frame that must be neither dark nor clipped."""
        capture = self.find(role, number, camera)
        self.require_light(capture)
        return self.rate(capture)

    def reduced(
        self, reducer: Reducer, product: Product, role: str, number: float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `lit`, but as a product's (values, variance)."""
        capture = self.find(role, number)
        self.require_light(capture)
        return reducer.reduce(product, capture.counts, capture.exposure_s)

    def require_light(self, capture: Capture) -> None:
        shot, fill = capture.shot, self.fill(capture)
        seen = f"the {shot.target} target"
        if shot.filter != OPEN_FILTER:
            seen += f" through the {shot.filter} filter"
        camera, milliseconds = CAMERA_LABELS[shot.camera], f"{capture.exposure_s * 1000:.4g} ms"
        if fill >= _CLIPPED_FILL:
            raise StepFailed(
                f"the {camera} saturates on {seen} in {milliseconds}: "
                "dim the lamp, or add a neutral-density filter"
            )
        limits, sensor = self.camera(shot.camera)
        # Pixels differ in their dark current, by as much as its mean.
        uneven = 2 * sensor.dark_counts_per_s * capture.exposure_s / limits.max_counts
        if fill < _DARK_FILL + uneven:
            raise StepFailed(
                f"the {camera} sees no light from {seen} in {milliseconds}: check that the lamp "
                "is on, the target is in view, the shutter and any lens cap are open, and no "
                "filter was left in by mistake"
            )

    def require_darkness(self, camera: str) -> None:
        limits = self.camera(camera)[0]
        for dark in self.series("dark", camera):
            level = np.percentile(dark.counts[::3, ::3], 90) - limits.black_level_counts
            if level > _LEAKING_FILL * limits.max_counts:
                raise StepFailed(
                    f"the {CAMERA_LABELS[camera]} reads {level:.0f} counts above black with the "
                    "shutter closed: check that it closes, and keep room light out"
                )

    def fill(self, capture: Capture) -> float:
        """How much of the camera's range the bright parts of a frame use."""
        sensor, top = self.camera(capture.shot.camera)[1], self.ceiling_counts(capture.shot.camera)
        light = self.rate(capture).ravel() * capture.exposure_s
        ignored = 0 if capture.shot.target == "pinhole" else int(_IGNORED_SHARE * light.size)
        clipped = capture.counts.ravel() >= top
        clipped[sensor.hot_pixels] = False
        if np.count_nonzero(clipped) > ignored and light.max() > 0.5 * top:
            return 1.0
        peak = np.partition(light, light.size - 1 - ignored)[-1 - ignored]
        return float(peak) / (top - sensor.black_counts)


def _vary(shot: Shot, role: str, number: float, changes: dict[str, Any]) -> Shot:
    stream = _STREAMS[changes.get("camera", shot.camera)]
    tags: dict[str, Any] = {"role": role, "number": float(number)}
    return replace(shot, **changes, stream=stream, tags=tags)
