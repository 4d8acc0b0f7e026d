"""The simulated optical bench: timestamped commands in, raw frames out."""

import itertools
import math
import threading
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Self

import numpy as np

from krism.errors import InputError
from krism.instrument.design import SCENE_TARGET, Design
from sim_iocs.builtin_scenes import SceneSource, load_scene
from sim_iocs.effects import PAPER_SETTLE_S, Effects
from sim_iocs.hidden import HiddenErrors, TrueMaps
from sim_iocs.light import Light, View
from sim_iocs.light_paths import LightPaths, Timeline
from sim_iocs.panel import REFERENCE_NM, Panel, Pattern
from sim_iocs.sensor import Sensor

CAMERAS = ("camera", "aux_camera")
# The share of the panel's settling that passes before the video link delivers the picture.
PANEL_LATENCY = 0.2
INSTANTS_PER_MOVE = 16
FINEST_TURN_DEG = 0.5
# With any of these, no two exposures of one view have quite the same colour.
_CHANGING_COLOUR = ("rotator_colour", "lamp_flicker", "panel_ripple", "panel_drift")


@dataclass(frozen=True)
class SceneFaults:
    """The defaults are a healthy bench.

    lamp_level: multiplies all light. 0 is a lamp that is off.
    lamp_drift: the lamp's relative change each second.
    scene_motion: pixels each second by which the scene slides along the rows.
    scene_shift: pixels by which the scene has slid.
    wrong_filter: the wheel's filters sit this many slots away from where the profile says.
    target_out_of_view: field widths by which every target is displaced.
    panel_knock: camera pixels by which the panel has moved along its rows.
    lens_cap: 1 while the operator has the lens capped.
    """

    lamp_level: float = 1.0
    lamp_drift: float = 0.0
    scene_motion: float = 0.0
    scene_shift: float = 0.0
    wrong_filter: float = 0.0
    target_out_of_view: float = 0.0
    panel_knock: float = 0.0
    lens_cap: float = 0.0
    _since_s: float = 0.0

    def lamp(self, at_s: float) -> float:
        """The lamp's brightness at an instant, over a healthy one's."""
        return self.lamp_level * math.exp(min(self.lamp_drift * (at_s - self._since_s), 20))

    def shift_px(self, at_s: float) -> float:
        """How far the scene has slid at an instant."""
        return self.scene_shift + self.scene_motion * (at_s - self._since_s)

    def changed(self, name: str, value: float, at_s: float) -> Self:
        """With one fault set. A drift or a motion carries on from where it had got to."""
        if name not in SCENE_FAULTS:
            known = ", ".join(SCENE_FAULTS + PART_FAULTS)
            raise InputError(f"no fault is named {name!r}; use {known}")
        if not math.isfinite(value) or (name == "lamp_level" and value < 0):
            raise InputError(f"the fault {name} cannot be {value}")
        reached = {"lamp_level": self.lamp(at_s), "scene_shift": self.shift_px(at_s)}
        return replace(self, **reached | {name: value, "_since_s": at_s})


SCENE_FAULTS = tuple(f.name for f in fields(SceneFaults) if f.name[0] != "_")
# These change a part, and `OpticalBench.set_fault` explains them.
PART_FAULTS = ("panel_settle_s", "camera_ceiling", "exchanged_rotators", "polarizer_deg")
MAX_SETTLE_S = 2.0


class OpticalBench:
    """Renders frames from what the parts are really doing. Times are seconds on any one clock.

    It starts settled on the image's path as designed, with the shutter closed, the panel at
    level 0, and the wheel and the holder at their first slots. Any thread may call it.

    Args:
        design: The instrument as designed.
        seed: Draws the hidden errors, the effects' sizes and the noise. 0 is built to design.
        scene: A built-in name such as "lasers:3", a file, or radiance (rows, columns, bands)
            whose bands span the waveband evenly.
        stretch: Whether to spread a file's bands evenly over the waveband.
        pattern_diffraction: Whether each code changes the blur. A profile turns this on.
        realistic: True for every one of `sim_iocs.effects.EFFECTS`, or the names of some, or
            "basic" for `BASIC_EFFECTS`. An `Effects` gives their sizes outright.
        effect_scales: By name, a factor on an effect's size. An effect named here is turned on.
        panel_settle_s: The seconds that the panel really takes, whatever the design says.
        camera_ceiling: The count at which the main camera clips, if below its top count.
        exchanged_rotators: Whether each rotator is wired to the other's controller.
        without: The parts that it lacks. With no "shutter", only the lens cap stops the light.
            With no "polarizer" motor, that starts where a careful operator left it: a simulator
            does not outlive the command that calibrates it, as a real mount would.
        restarts: Another value gives the same bench with other noise.

    Attributes:
        errors: The hidden errors, with the effects' sizes as `errors.effects`.
        maps: Where the light really falls.
        scene: The true scene.
        sensors: The cameras, by name.

    Example:
        >>> from profiles.profile import load_profile
        >>> design = load_profile("sim-small").design
        >>> bench = OpticalBench(design, 1, np.ones((8, 8, 3)), realistic=["glare"])
        >>> bench.render("camera", start_s=0.0, exposure_s=0.01).shape
        (128, 256)
    """

    def __init__(
        self,
        design: Design,
        seed: int = 0,
        scene: SceneSource = "colour-checker",
        stretch: bool = False,
        pattern_diffraction: bool = False,
        *,
        realistic: bool | Iterable[str] | Effects = False,
        effect_scales: Mapping[str, float] | None = None,
        panel_settle_s: float | None = None,
        camera_ceiling: int | None = None,
        exchanged_rotators: bool = False,
        without: Iterable[str] = (),
        restarts: int = 0,
    ) -> None:
        self.design, self.without = design, frozenset(without)
        errors = HiddenErrors.draw(design, seed)
        if not isinstance(realistic, Effects):
            realistic = Effects.draw(seed, realistic, effect_scales)
        scaled_away = (effect_scales or {}).get("pattern_diffraction") == 0
        realistic = realistic.with_stated(design, pattern_diffraction and not scaled_away)
        self.errors = errors = replace(errors, effects=realistic)
        self.maps = TrueMaps(design, errors)
        self.scene = load_scene(scene, design.optics, stretch)
        self.sensors = {
            name: Sensor(
                getattr(design, name),
                getattr(errors, name),
                np.random.default_rng([seed, n]),
                realistic,
                name,
            )
            for n, name in enumerate(CAMERAS, start=1)
        }
        self._light = Light(design, self.errors, self.scene)
        self._paths = LightPaths(design, self.errors)
        self._panel = Timeline(Pattern(np.zeros(design.panel.shape, dtype=np.uint8)))
        self._shutter, self._filter_slot, self._target_slot = map(Timeline, (0, 1, 1))
        self._faults = SceneFaults()
        self._rendering = threading.Lock()
        self._steady = lru_cache(maxsize=4)(self._render_steady)
        self._colour_changes = any(name in realistic for name in _CHANGING_COLOUR)
        self._noise_seed, self._frames = (seed, restarts), 0
        self._exchanged, self._panel_fade_s = exchanged_rotators, errors.panel_settle_s
        latency_s = realistic.size("panel_latency") * min(design.panel.settle_s / PAPER_SETTLE_S, 1)
        if "polarizer" in self.without:
            best_deg = design.polarizer.angle_deg + errors.polarizer_zero_deg
            self._paths.polarizer = Timeline(FINEST_TURN_DEG * round(best_deg / FINEST_TURN_DEG))
        if latency_s:
            self._set_part("panel_settle_s", min(latency_s, MAX_SETTLE_S), 0.0)
        for name, value in (("panel_settle_s", panel_settle_s), ("camera_ceiling", camera_ceiling)):
            if value is not None:
                self._set_part(name, value, 0.0)

    @property
    def panel(self) -> Panel:
        """What the panel does to light."""
        return self._light.panel

    @property
    def notices(self) -> list[str]:
        """What was dropped or changed in the scene, for the user to read."""
        return list(self.scene.notices)

    def show(self, levels: np.ndarray, at_s: float) -> None:
        """Send the panel a picture: uint8 levels of its own shape."""
        if levels.shape != self.design.panel.shape or levels.dtype != np.uint8:
            raise InputError(
                f"the panel takes uint8 levels of shape {self.design.panel.shape}, "
                f"not {levels.dtype} {levels.shape}"
            )
        if not np.array_equal(levels, self._panel.latest.levels):
            settle_s = self.errors.panel_settle_s
            # A slow panel waits longer for its picture: its liquid crystal is no slower.
            delay_s = settle_s - (1 - PANEL_LATENCY) * min(settle_s, self._panel_fade_s)
            self._panel.command(Pattern(levels.copy()), at_s, settle_s, delay_s)

    def set_voltage(self, rotator: str, volts: float, at_s: float) -> None:
        """`rotator` is "input_rotator" or "output_rotator"."""
        if self._exchanged:
            (rotator,) = self._paths.rotators.keys() - {rotator}
        self._paths.rotators[rotator].set_voltage(volts, at_s)

    def set_polarizer(self, degrees: float, at_s: float) -> None:
        """Turn the polarizer to an angle on its mount's scale."""
        self._paths.polarizer.command(degrees, at_s)

    def set_shutter(self, is_open: bool, at_s: float) -> None:
        """Open or close the shutter, if there is one."""
        self._shutter.command(int(is_open), at_s)

    def set_filter(self, slot: int, at_s: float) -> None:
        """Slots count from 1. One that holds no filter is open."""
        self._filter_slot.command(slot, at_s)

    def set_target(self, slot: int, at_s: float) -> None:
        """Slots count from 1. One that holds no target is dark."""
        self._target_slot.command(slot, at_s)

    def set_scene(self, scene: SceneSource, stretch: bool = False) -> None:
        """Put another scene before the bench. One that is refused leaves the last in its place.

        Args:
            scene: As for the constructor.
            stretch: Whether to spread a file's bands evenly over the waveband.
        """
        loaded = load_scene(scene, self.design.optics, stretch)
        with self._rendering:
            self._light.set_scene(loaded)
            self._steady.cache_clear()
            self.scene = loaded

    def set_fault(self, name: str, value: float, at_s: float) -> None:
        """Set a fault, from now on.

        Args:
            name: A field of `SceneFaults`; "panel_settle_s", "camera_ceiling" or
                "exchanged_rotators", as for the constructor; or "polarizer_deg", the angle to
                which a hand turns the polarizer.
            value: The fault's size.
            at_s: The time.
        """
        if name in PART_FAULTS:
            self._set_part(name, value, at_s)
            return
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
            view = self._view(self._panel.latest, *slots, at_s)
            if not self._colour_changes:
                self._steady(camera, view)
            elif camera == "camera":
                self._light.modulation(view)

    def prepare_target(self, slot: int) -> None:
        """Build ahead of time the tables of the target in a slot."""
        with self._rendering:
            self._light.prepare(self._view(self._panel.latest, 1, slot, 0.0).target)

    def prepare_noise(self, camera: str = "camera") -> None:
        """Draw ahead of time the noise of the next frame."""
        self.sensors[camera].prepare((*self._noise_seed, self._frames + 1))

    def render(self, camera: str, start_s: float, exposure_s: float) -> np.ndarray:
        """The raw uint16 frame of an exposure, as far as the commands so far decide it.

        Args:
            camera: "camera" or "aux_camera".
            start_s: When the exposure starts.
            exposure_s: How long it lasts.
        """
        sensor = self.sensors[camera]
        light_e = np.zeros(sensor.design.shape, dtype=np.float32)
        with self._rendering:
            noise, lamp, panel = self._noise(camera, start_s + exposure_s, exposure_s).spawn(3)
            flicker = self._flicker(lamp)
            wander = self.panel.wander(self._frames, exposure_s, panel)
            for view, seconds in self._open_seconds(camera, start_s, exposure_s).items():
                if self._colour_changes:
                    for draw, path_s in zip(self._drawers(camera), seconds, strict=True):
                        light_e += draw(view, path_s * flicker, wander)
                else:
                    for rate, path_s in zip(self._steady(camera, view), seconds, strict=True):
                        light_e += rate * np.float32(path_s)
            return sensor.read(light_e, exposure_s, noise, (*self._noise_seed, self._frames))

    def turning_points(self, start_s: float, end_s: float) -> list[float]:
        """The instants within a window at which any part starts or ends a move."""
        return sorted({t for part in self._parts for t in part.turning_points(start_s, end_s)})

    @property
    def _parts(self) -> list[Timeline]:
        rotators = (rotator.volts for rotator in self._paths.rotators.values())
        others = (self._paths.polarizer, self._shutter, self._filter_slot, self._target_slot)
        return [self._panel, *others, *rotators]

    def _set_part(self, name: str, value: float, at_s: float) -> None:
        camera = self.design.camera
        low, high = {
            "panel_settle_s": (0, MAX_SETTLE_S),
            "camera_ceiling": (camera.black_level_counts + 1, camera.max_counts),
            "exchanged_rotators": (0, 1),
            "polarizer_deg": (-720, 720),
        }[name]
        if not low <= value <= high:
            raise InputError(f"{name} must be {low:g} to {high:g}, not {value}")
        if name == "panel_settle_s":
            self.errors = replace(self.errors, panel_settle_s=value)
        elif name == "camera_ceiling":
            self.sensors["camera"].ceiling = math.floor(value)
        elif name == "exchanged_rotators":
            self._exchanged = bool(value)
        else:
            self.set_polarizer(value, at_s)

    def _noise(self, camera: str, at_s: float, exposure_s: float) -> np.random.Generator:
        """A frame's random numbers, from the seed, the count of frames and what was asked for.

        So a bench that is restarted in the middle of a run does not repeat the run's first noise.
        """
        self._frames += 1
        volts = [round(rotator.volts.value(at_s), 3) for rotator in self._paths.rotators.values()]
        slots = [part.value(at_s) for part in (self._shutter, self._filter_slot, self._target_slot)]
        asked = np.array([CAMERAS.index(camera), exposure_s, *volts, *slots], dtype=float)
        checksum = zlib.crc32(asked.tobytes(), self._panel.latest.checksum)
        return np.random.default_rng([*self._noise_seed, self._frames, checksum])

    def _flicker(self, rng: np.random.Generator) -> np.ndarray:
        """(bands,) the lamp in one frame. By Wien's law, a hotter filament gains most in blue."""
        change = self.errors.effects.size("lamp_flicker") * rng.standard_normal()
        return np.exp(change * REFERENCE_NM / self.design.optics.wavelengths_nm)

    def _open_seconds(
        self, camera: str, start_s: float, exposure_s: float
    ) -> dict[View, np.ndarray]:
        """For how long, in effect, each path carries each view to the camera."""
        gates = self._paths.to_camera if camera == "camera" else self._paths.to_aux
        seconds: dict[View, np.ndarray] = defaultdict(lambda: np.zeros(()))
        for at_s, step_s in self._instants(start_s, start_s + exposure_s):
            is_open = self._shutter.value(at_s) or "shutter" in self.without
            if is_open and not self._faults.lens_cap:
                shares = [*gates(at_s)]
                shares += [np.ones_like(shares[0])] * (len(self._drawers(camera)) - len(shares))
                lit_s = np.array(shares) * step_s * self._faults.lamp(at_s)
                slots = (self._filter_slot.value(at_s), self._target_slot.value(at_s))
                for pattern, share in self._panel.blend(at_s):
                    view = self._view(pattern, *slots, start_s + exposure_s / 2)
                    seconds[view] = seconds[view] + share * lit_s
        return seconds

    def _instants(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        edges = [start_s, *self.turning_points(start_s, end_s), end_s]
        for first_s, last_s in itertools.pairwise(edges):
            moving = any(len(part.blend((first_s + last_s) / 2)) > 1 for part in self._parts)
            count = INSTANTS_PER_MOVE if moving or self._faults.lamp_drift else 1
            step_s = (last_s - first_s) / count
            yield from ((first_s + (n + 0.5) * step_s, step_s) for n in range(count))

    def _view(self, pattern: Pattern, filter_slot: int, target_slot: int, at_s: float) -> View:
        parts, faults = self.design.calibration, self._faults
        view = View(pattern, target=dict(enumerate(parts.targets, start=1)).get(target_slot, ""))
        if 1 < filter_slot <= len(parts.filter_names):
            fitted = (filter_slot - 2 + round(faults.wrong_filter)) % len(parts.filters)
            view = replace(view, filter_index=fitted + 1)
        displaced_px = faults.target_out_of_view * self.design.optics.columns
        shift_px = faults.shift_px(at_s) if view.target == SCENE_TARGET else displaced_px
        return replace(view, shift_px=shift_px)

    def _drawers(self, camera: str) -> tuple[Callable[..., np.ndarray], ...]:
        """What draws the light of the image's path on a camera, the spectrum's, and any other."""
        light = self._light
        if camera == "camera":
            infrared = [light.infrared] if "infrared" in self.errors.effects else []
            return light.image, light.rainbow, *infrared
        return light.aux_rainbow, light.aux_image

    def _render_steady(self, camera: str, view: View) -> list[np.ndarray]:
        return [draw(view, 1.0) for draw in self._drawers(camera)]
