"""What can go wrong in front of the cameras while the bench runs."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

from krism.errors import InputError
from krism.instrument.design import CameraDesign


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
        return dataclasses.replace(self, **reached | {name: value, "_since_s": at_s})


SCENE_FAULTS = tuple(f.name for f in dataclasses.fields(SceneFaults) if f.name[0] != "_")
# These change a part, and `OpticalBench.set_fault` explains them.
PART_FAULTS = ("panel_settle_s", "camera_ceiling", "exchanged_rotators", "polarizer_deg")
MAX_SETTLE_S = 2.0


def check_part_fault(name: str, value: float, camera: CameraDesign) -> None:
    """Refuses a value of one of `PART_FAULTS` that no such part could have."""
    low, high = {
        "panel_settle_s": (0, MAX_SETTLE_S),
        "camera_ceiling": (camera.black_level_counts + 1, camera.max_counts),
        "exchanged_rotators": (0, 1),
        "polarizer_deg": (-720, 720),
    }[name]
    if not low <= value <= high:
        raise InputError(f"{name} must be {low:g} to {high:g}, not {value}")
