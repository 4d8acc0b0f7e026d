"""One camera's frame, with the state that the whole instrument is proven to have had for it."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from ophyd.status import DeviceStatus

from krism.errors import InputError
from krism_devices.control import ShotControl
from krism_devices.link import IOCLink
from krism_devices.state import PartState

ROTATORS = ("input_rotator", "output_rotator")
SELECTORS = ("filter_wheel", "target_holder")
# A last resort, above any exposure: each request has a deadline of its own.
TRIGGER_DEADLINE_S = 3600.0
JSON_TYPES = {"b": "boolean", "i": "integer", "f": "number", "U": "string"}


class Values:
    """A readable of plain values and arrays, which describes itself from them.

    Args:
        name: Its name in documents.
        values: The first reading, by key.
    """

    parent: Any = None

    def __init__(self, name: str, values: Mapping[str, Any] | None = None) -> None:
        self.name = name
        self.put(values or {})

    def put(self, values: Mapping[str, Any]) -> None:
        """Replace the reading."""
        now = time.time()
        self._reading = {key: {"value": value, "timestamp": now} for key, value in values.items()}

    @property
    def hints(self) -> dict[str, list[str]]:
        """With none, Bluesky's live table and plots would show every value."""
        return {"fields": []}

    def read(self) -> dict[str, Any]:
        return dict(self._reading)

    def describe(self) -> dict[str, Any]:
        return {key: self._describe(key, entry["value"]) for key, entry in self.read().items()}

    def _describe(self, key: str, value: Any) -> dict[str, Any]:
        array = np.asarray(value)
        description: dict[str, Any] = {"source": f"krism:{self.name}", "shape": list(array.shape)}
        if array.ndim:
            return description | {"dtype": "array", "dtype_numpy": array.dtype.str}
        if array.dtype.kind == "f":
            # The decimals that a live table prints: an exposure needs more than its usual three.
            description["precision"] = 6 if key.endswith("_s") else 3
        return description | {"dtype": JSON_TYPES[array.dtype.kind]}


class Snapshot(Values):
    """A camera's frame with the state of every part. A reading is that of the last trigger.

    Args:
        instrument: The instrument.
        control: What holds it to a shot.
        part: "camera" or "aux_camera".
    """

    def __init__(self, instrument: IOCLink, control: ShotControl, part: str) -> None:
        self.camera = instrument.parts[part]
        super().__init__(f"{self.camera.name}_snapshot")
        self._instrument, self._control, self._part = instrument, control, part
        self._configuration: dict[str, Any] | None = None
        self._description: dict[str, Any] | None = None

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": ["mode", self.camera.mean_counts.name]}

    def hold_configuration(self, hold: bool) -> None:
        """While a run holds the instrument it cannot change, so each stream need not read it."""
        self._configuration = None
        if hold:
            self.describe_configuration()
            held = self._configuration = self.read_configuration()
            rows, columns = (
                held[size.name]["value"] for size in (self.camera.rows, self.camera.columns)
            )
            self._control.frame_shapes[self._part] = (rows, columns)

    def trigger(self) -> DeviceStatus:
        """Take a frame once everything has settled, and prove that nothing moved meanwhile."""
        self._control.carry_on()
        return self._instrument.act(self._take, TRIGGER_DEADLINE_S)

    def read(self) -> dict[str, Any]:
        if not (reading := super().read()):
            raise InputError("the instrument has no frame to read; trigger it first")
        return reading

    def read_configuration(self) -> dict[str, Any]:
        """The camera's identity, gain and region."""
        return self._configuration or self.camera.read_configuration()

    def describe_configuration(self) -> dict[str, Any]:
        """The types of `read_configuration`, which never change."""
        self._description = self._description or self.camera.describe_configuration()
        return self._description

    def _take(self) -> None:
        if (exposure := self._control.expose(self._part)) is None:
            return
        camera = self.camera
        signals = (camera.image, camera.frame_id, camera.mean_counts)
        self.put(
            {signal.name: signal.get() for signal in signals}
            | {camera.exposure_s.name: exposure.exposure_s, "retries": exposure.retries}
            | self._part_values(exposure.states)
        )

    def _part_values(self, states: Mapping[str, PartState]) -> dict[str, Any]:
        parts, panel = self._instrument.parts, states["panel"]
        placed = dict(self._control.placed_by_hand)
        slots = {part: int(states[part].value) for part in SELECTORS if part in states}
        for part, slot in slots.items():
            names = parts[part].slots
            placed[part] = names[slot - 1] if slot <= len(names) else f"slot {slot}"
        values = {part: state.value for part, state in states.items()}
        values.setdefault("shutter", placed.get("shutter") != "closed")
        if not isinstance(angle_deg := placed.get("polarizer"), int | float):
            angle_deg = self._control.drive.image.polarizer_deg
        values.setdefault("polarizer", angle_deg)
        return {
            "lcos_pattern": parts["panel"].pattern.with_checksum(panel.value),
            "lcos_checksum": int(panel.value),
            "mode": self._control.product(states),
            **{part: float(values[part]) for part in (*ROTATORS, "polarizer")},
            "shutter": int(values["shutter"]),
            **slots,
            "filter": placed["filter_wheel"],
            "target": placed["target_holder"],
            "panel_age_s": panel.age_s,
            "rotator_age_s": min(states[part].age_s for part in ROTATORS),
        }
