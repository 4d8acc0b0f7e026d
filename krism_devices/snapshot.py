"""One camera's frame, with the state that the whole instrument is proven to have had for it."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from ophyd.status import DeviceStatus

from krism.errors import InputError
from krism_devices.camera import Camera
from krism_devices.posing import POSE_DEADLINE_S
from krism_devices.state import PartState

if TYPE_CHECKING:
    from krism_devices.instrument import Instrument

ROTATORS = ("input_rotator", "output_rotator")
SELECTORS = ("filter_wheel", "target_holder")
JSON_TYPES = {"b": "boolean", "i": "integer", "f": "number", "U": "string"}


class Values:
    """A readable of plain values and arrays, which describes itself from them."""

    parent: Any = None

    def __init__(self, name: str, values: Mapping[str, Any] | None = None) -> None:
        self.name = name
        self.put(values or {})

    def put(self, values: Mapping[str, Any]) -> None:
        now = time.time()
        self._reading = {key: {"value": value, "timestamp": now} for key, value in values.items()}

    @property
    def hints(self) -> dict[str, list[str]]:
        """With none, Bluesky's live table and plots would show every value."""
        return {"fields": []}

    def read(self) -> dict[str, Any]:
        return dict(self._reading)

    def describe(self) -> dict[str, Any]:
        return {key: self._describe(entry["value"]) for key, entry in self.read().items()}

    def _describe(self, value: Any) -> dict[str, Any]:
        array = np.asarray(value)
        description = {"source": f"krism:{self.name}", "shape": list(array.shape)}
        if array.ndim:
            return description | {"dtype": "array", "dtype_numpy": array.dtype.str}
        return description | {"dtype": JSON_TYPES[array.dtype.kind]}


class Snapshot(Values):
    """Reading gives the last trigger's values, whatever has moved since."""

    def __init__(self, instrument: "Instrument", camera: Camera) -> None:
        super().__init__(f"{camera.name}_snapshot")
        self._instrument, self.camera = instrument, camera
        self._configuration: tuple[dict[str, Any], dict[str, Any]] | None = None

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": ["mode", self.camera.mean_counts.name]}

    def hold_configuration(self, hold: bool) -> None:
        """While a run holds the instrument it cannot change, so each stream need not read it."""
        self._configuration = None
        if hold:
            self._configuration = (self.read_configuration(), self.describe_configuration())

    def trigger(self) -> DeviceStatus:
        poser = self._instrument.poser
        poser.carry_on()
        exposure_s = poser.shot.exposure_s if poser.shot else self.camera.exposure_s.get()
        return self._instrument.act(
            lambda: poser.retrying(lambda: self._take(exposure_s), poser.restore),
            POSE_DEADLINE_S + self.camera.frame_deadline_s(exposure_s),
        )

    def read(self) -> dict[str, Any]:
        if not (reading := super().read()):
            raise InputError("the instrument has no frame to read; trigger it first")
        return reading

    def read_configuration(self) -> dict[str, Any]:
        return self._configuration[0] if self._configuration else self.camera.read_configuration()

    def describe_configuration(self) -> dict[str, Any]:
        return (
            self._configuration[1] if self._configuration else self.camera.describe_configuration()
        )

    def _take(self, exposure_s: float) -> None:
        poser = self._instrument.poser
        before = poser.await_steady()
        part_values = self._part_values(before)

        def prove_and_move_on() -> None:
            with self._instrument.naming_failures():
                after = poser.read_states()
            for part, state in after.items():
                if state[:2] != before[part][:2]:
                    raise self._instrument.parts[part].failure(
                        "it moved during the exposure; see that nothing else is driving it"
                    )
            poser.start_next(after)

        with self.camera.naming_failures():
            self.camera.take_frame(exposure_s, prove_and_move_on)
        self.put(self._frame_values() | part_values)

    def _frame_values(self) -> dict[str, Any]:
        camera = self.camera
        signals = (camera.image, camera.exposure_s, camera.frame_id, camera.mean_counts)
        return {signal.name: signal.get() for signal in signals}

    def _part_values(self, states: Mapping[str, PartState]) -> dict[str, Any]:
        instrument, panel = self._instrument, states["panel"]
        placed = dict(instrument.placed_by_hand)
        slots = {part: int(states[part].value) for part in SELECTORS if part in states}
        for part, slot in slots.items():
            names = instrument.parts[part].slots
            placed[part] = names[slot - 1] if slot <= len(names) else f"slot {slot}"
        values = {part: state.value for part, state in states.items()}
        values.setdefault("shutter", placed.get("shutter") != "closed")
        known = isinstance(angle := placed.get("polarizer"), int | float)
        values.setdefault("polarizer", angle if known else instrument.drive.image.polarizer_deg)
        return {
            "lcos_pattern": instrument.parts["panel"].pattern.with_checksum(panel.value),
            "lcos_checksum": int(panel.value),
            "mode": instrument.poser.mode(states),
            **{part: float(values[part]) for part in (*ROTATORS, "polarizer")},
            "shutter": int(values["shutter"]),
            **slots,
            "filter": placed["filter_wheel"],
            "target": placed["target_holder"],
            "panel_age_s": panel.age_s,
            "rotator_age_s": min(states[part].age_s for part in ROTATORS),
        }
