"""The simulated optical bench: timestamped commands in, raw frames out."""

import dataclasses
import itertools
import re
import threading
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np

from krism.errors import InputError
from krism.instrument.design import SCENE_TARGET, Design, OpticsDesign
from sim_iocs.builtin_scenes import BUILTIN_SCENES
from sim_iocs.dynamics import Timeline
from sim_iocs.faults import SceneFaults
from sim_iocs.hidden import HiddenErrors
from sim_iocs.light import Light, Pattern, View
from sim_iocs.light_paths import LightPaths
from sim_iocs.maps import TrueMaps
from sim_iocs.scenes import Scene, scene_from_cube, scene_from_file
from sim_iocs.sensor import Sensor

CAMERAS = ("camera", "aux_camera")
# The share of the panel's settling that passes before the video link delivers the picture.
PANEL_LATENCY = 0.2
INSTANTS_PER_MOVE = 16

SceneSource = str | PathLike[str] | np.ndarray | Scene


class OpticalBench:
    """Renders frames from what the parts are really doing. Times are seconds on any one clock.

    scene: a built-in name, a file, or radiance (rows, columns, bands) whose bands span the
        waveband evenly.

    It starts settled on the image's path as designed, with the shutter closed, the panel at
    level 0, and the wheel and the holder at their first slots. Any thread may call it.
    """

    def __init__(
        self,
        design: Design,
        seed: int = 0,
        scene: SceneSource = "colour-checker",
        stretch: bool = False,
        pattern_diffraction: bool = False,
    ) -> None:
        self.design = design
        self.errors = HiddenErrors.draw(design, seed)
        self.maps = TrueMaps(design, self.errors)
        self.scene = _load(scene, design.optics, stretch)
        self.sensors = {
            name: Sensor(
                getattr(design, name), getattr(self.errors, name), np.random.default_rng([seed, n])
            )
            for n, name in enumerate(CAMERAS, start=1)
        }
        self._light = Light(design, self.errors, self.scene, pattern_diffraction)
        self._paths = LightPaths(design, self.errors)
        self._panel = Timeline(Pattern(np.zeros(design.panel.shape, dtype=np.uint8)))
        self._shutter, self._filter_slot, self._target_slot = map(Timeline, (0, 1, 1))
        self._faults = SceneFaults()
        self._rendering = threading.Lock()
        self._steady = lru_cache(maxsize=4)(self._render_steady)

    @property
    def notices(self) -> list[str]:
        """What was dropped or changed in the scene, for the user to read."""
        return list(self.scene.notices)

    def show(self, levels: np.ndarray, at_s: float) -> None:
        if levels.shape != self.design.panel.shape or levels.dtype != np.uint8:
            raise InputError(
                f"the panel takes uint8 levels of shape {self.design.panel.shape}, "
                f"not {levels.dtype} {levels.shape}"
            )
        if not np.array_equal(levels, self._panel.latest.levels):
            settle_s = self.errors.panel_settle_s
            self._panel.command(Pattern(levels.copy()), at_s, settle_s, PANEL_LATENCY * settle_s)

    def set_voltage(self, rotator: str, volts: float, at_s: float) -> None:
        """`rotator` is "input_rotator" or "output_rotator"."""
        self._paths.rotators[rotator].set_voltage(volts, at_s)

    def set_polarizer(self, degrees: float, at_s: float) -> None:
        self._paths.polarizer.command(degrees, at_s)

    def set_shutter(self, is_open: bool, at_s: float) -> None:
        self._shutter.command(int(is_open), at_s)

    def set_filter(self, slot: int, at_s: float) -> None:
        """Slots count from 1. One that holds no filter is open."""
        self._filter_slot.command(slot, at_s)

    def set_target(self, slot: int, at_s: float) -> None:
        """Slots count from 1. One that holds no target is dark."""
        self._target_slot.command(slot, at_s)

    def set_fault(self, name: str, value: float, at_s: float) -> None:
        """Set one of `SceneFaults`, from now on."""
        before, self._faults = self._faults, self._faults.changed(name, value, at_s)
        if self._faults.panel_knock != before.panel_knock:
            self.maps = TrueMaps(self.design, self.errors, self._faults.panel_knock)
            with self._rendering:
                self._light.place(self.maps)
                self._steady.cache_clear()

    def prepare(self, at_s: float, camera: str = "camera") -> None:
        """Do ahead of time the work for the state that the parts are heading for."""
        slots = (self._filter_slot.latest, self._target_slot.latest)
        with self._rendering:
            self._steady(camera, self._view(self._panel.latest, *slots, at_s))

    def render(self, camera: str, start_s: float, exposure_s: float) -> np.ndarray:
        """The raw uint16 frame of an exposure, as far as the commands so far decide it."""
        sensor = self.sensors[camera]
        light_e = np.zeros(sensor.design.shape, dtype=np.float32)
        with self._rendering:
            for view, seconds in self._open_seconds(camera, start_s, exposure_s).items():
                for rate, path_s in zip(self._steady(camera, view), seconds, strict=True):
                    light_e += rate * np.float32(path_s)
            return sensor.read(light_e, exposure_s)

    def turning_points(self, start_s: float, end_s: float) -> list[float]:
        """The instants within a window at which any part starts or ends a move."""
        rotators = (rotator.volts for rotator in self._paths.rotators.values())
        others = (self._paths.polarizer, self._shutter, self._filter_slot, self._target_slot)
        parts: list[Timeline] = [self._panel, *others, *rotators]
        return sorted({t for part in parts for t in part.turning_points(start_s, end_s)})

    def _open_seconds(
        self, camera: str, start_s: float, exposure_s: float
    ) -> dict[View, np.ndarray]:
        """For how long, in effect, each path carries each view to the camera."""
        gates = self._paths.to_camera if camera == "camera" else self._paths.to_aux
        seconds: dict[View, np.ndarray] = defaultdict(lambda: np.zeros(2))
        for at_s, step_s in self._instants(start_s, start_s + exposure_s):
            if self._shutter.value(at_s):
                lit_s = np.multiply(gates(at_s), step_s * self._faults.lamp(at_s))
                slots = (self._filter_slot.value(at_s), self._target_slot.value(at_s))
                for pattern, share in self._panel.blend(at_s):
                    seconds[self._view(pattern, *slots, start_s + exposure_s / 2)] += share * lit_s
        return seconds

    def _instants(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        edges = [start_s, *self.turning_points(start_s, end_s), end_s]
        for first_s, last_s in itertools.pairwise(edges):
            step_s = (last_s - first_s) / INSTANTS_PER_MOVE
            yield from ((first_s + (n + 0.5) * step_s, step_s) for n in range(INSTANTS_PER_MOVE))

    def _view(self, pattern: Pattern, filter_slot: int, target_slot: int, at_s: float) -> View:
        parts, faults = self.design.calibration, self._faults
        view = View(pattern, target=dict(enumerate(parts.targets, start=1)).get(target_slot, ""))
        if 1 < filter_slot <= len(parts.filter_names):
            fitted = (filter_slot - 2 + round(faults.wrong_filter)) % len(parts.filters)
            view = dataclasses.replace(view, filter_index=fitted + 1)
        displaced_px = faults.target_out_of_view * self.design.optics.columns
        shift_px = faults.shift_px(at_s) if view.target == SCENE_TARGET else displaced_px
        return dataclasses.replace(view, shift_px=shift_px)

    def _render_steady(self, camera: str, view: View) -> tuple[np.ndarray, np.ndarray]:
        return self._light.on_camera(view) if camera == "camera" else self._light.on_aux(view)


def _load(scene: SceneSource, optics: OpticsDesign, stretch: bool) -> Scene:
    if isinstance(scene, Scene):
        return scene
    if isinstance(scene, np.ndarray):
        return scene_from_cube(scene, None, optics, stretch=True)
    if scene in BUILTIN_SCENES:
        return BUILTIN_SCENES[str(scene)](optics)
    if re.fullmatch(r"[\w-]+", str(scene)) and not Path(scene).exists():
        raise InputError(
            f"no scene is named {scene!r}; give a file, or {' or '.join(BUILTIN_SCENES)}"
        )
    return scene_from_file(scene, optics, stretch)
