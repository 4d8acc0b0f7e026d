"""The whole instrument as one ophyd device, and the readings that it gives."""

import time
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from ophyd import Component, Signal
from ophyd.status import DeviceStatus

from krism.errors import HardwareError, InputError, KrismWarning
from krism.instrument.design import Design
from krism.instrument.shots import Setpoints, Shot
from krism.model.frames import PRODUCTS
from krism_devices.actuators import Actuator, LCoS, LCRotator, Polarizer, Selector, Shutter
from krism_devices.camera import Camera
from krism_devices.control import (
    CONCLUDE_DEADLINE_S,
    MOVE_DEADLINE_S,
    PARK_DEADLINE_S,
    PARK_WINDOW_S,
    IOCLink,
    ShotControl,
)
from krism_devices.messages import PART_SUFFIXES, PartState, slot_names
from krism_devices.part import Derived
from krism_devices.threads import in_background

ROTATORS = ("input_rotator", "output_rotator")
SELECTORS = ("filter_wheel", "target_holder")
# A last resort, above any exposure: each request has a deadline of its own.
TRIGGER_DEADLINE_S = 3600.0
JSON_TYPES = {"b": "boolean", "i": "integer", "f": "number", "U": "string"}

OPTIONAL_PARTS = ("aux_camera", "filter_wheel", "target_holder")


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
            self.camera.connect_signals()
            with self.camera.naming_failures():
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


class _Mode(Derived):
    """The light path: "image" or "spectrum". It reads "other" between or beside them."""

    def derive(self) -> str:
        return self.parent.control.product(self.parent.read_states())

    def set(self, value: str, **_: Any) -> DeviceStatus:
        if value not in PRODUCTS:
            raise InputError(f'mode is "image" or "spectrum", not {value!r}')
        self.parent.control.carry_on()
        return self.parent.act(lambda: self.parent.control.switch_path(value), MOVE_DEADLINE_S)

    def describe(self) -> dict[str, Any]:
        return {self.name: {"source": "derived:light path", "dtype": "string", "shape": []}}


class _Parked(Signal):
    """Set to True, it closes the shutter and blanks the panel."""

    def set(self, value: bool, **_: Any) -> DeviceStatus:
        return self.parent.park()


class _Confirmed(Signal):
    """Set to True, it has every part read back. What is found amiss joins `doubts`."""

    def set(self, value: bool, **_: Any) -> DeviceStatus:
        return self.parent.act(self.parent.control.conclude, CONCLUDE_DEADLINE_S)


class Instrument(IOCLink):
    """Every part of a bench as one device. Set `mode` to a product, or the device to a `Shot`.

    A trigger takes a frame once everything has settled, and proves that nothing moved meanwhile.
    Staging claims the instrument from its IOC, so that no other session can move it.

    Args:
        prefix: The prefix of its IOC's PVs.
        design: The design values of its profile.
        label: Its name in the catalog.
        catalog: Where plans look for its calibrations.
        fitted: Which of "aux_camera", "filter_wheel" and "target_holder" the IOC serves.
        without: Parts that the bench lacks, which may include "polarizer" (its motor) and
            "shutter". The operator stands in for a missing motor.
        camera_prefixes: The PV prefix of each camera that has an areaDetector IOC of its own.
        allow_for_diffraction: Whether its patterns change the blur, as on a real bench.
        name: Its name in documents.
        **options: As for any ophyd device.

    Attributes:
        parts: The device of each part that is fitted, by the name of its table in the profile.
        snapshots: For each camera, what to trigger and read for its frame with every setting.
        placed_by_hand: For each part with no motor, what the operator last put in place. With no
            shutter, "closed" means that the lens is capped.
        doubts: Sentences that name a part which was found out of place, or could not be read, after
            frames had been delivered. A plan takes them out; `unstage` warns of any that are left.
    """

    mode = Component(_Mode, kind="hinted")
    parked = Component(_Parked, kind="omitted")
    confirmed = Component(_Confirmed, kind="omitted")

    def __init__(
        self,
        prefix: str,
        *,
        design: Design,
        label: str,
        catalog: Any = None,
        fitted: Collection[str] = OPTIONAL_PARTS,
        without: Collection[str] = (),
        camera_prefixes: Mapping[str, str] | None = None,
        allow_for_diffraction: bool = True,
        name: str = "instrument",
        **options: Any,
    ) -> None:
        super().__init__(prefix, name=name, **options)
        self.design, self.label, self.catalog = design, label, catalog
        self.allow_for_diffraction = allow_for_diffraction
        self.mode.name = "mode"
        self._closed_for_pause = False
        for part in PART_SUFFIXES:
            if part not in without and (part in fitted or part not in OPTIONAL_PARTS):
                device = self.parts[part] = self._build(part, (camera_prefixes or {}).get(part))
                setattr(self, device.name, device)
        # `poser` is the name that it was first released under.
        self.control = self.poser = ShotControl(self, design)
        self.placed_by_hand, self.doubts = self.control.placed_by_hand, self.control.doubts
        self.frame_shapes = self.control.frame_shapes
        self.snapshots = {
            part: Snapshot(self, self.control, part)
            for part, device in self.parts.items()
            if isinstance(device, Camera)
        }

    def _build(self, part: str, foreign_prefix: str | None) -> Camera | Actuator:
        prefix = foreign_prefix or self.prefix + PART_SUFFIXES[part]
        if part.endswith("camera"):
            return Camera(
                prefix,
                bits=getattr(self.design, part).bits,
                shape=getattr(self.design, part).shape,
                foreign=foreign_prefix is not None,
                name=part,
                parent=self,
                labels={"detectors"},
            )
        options: dict[str, Any] = {"name": part, "parent": self, "labels": {"motors"}}
        if part == "panel":
            return LCoS(prefix, **options | {"name": "lcos"})
        if part.endswith("rotator"):
            rotator = getattr(self.design, part)
            return LCRotator(prefix, limits=(rotator.min_volts, rotator.max_volts), **options)
        if slots := slot_names(self.design).get(part):
            return Selector(prefix, slots=slots, **options)
        return {"polarizer": Polarizer, "shutter": Shutter}[part](prefix, **options)

    @property
    def drive(self) -> Setpoints:
        """The settings of each light path and the settling times, which a plan may replace."""
        return self.control.drive

    @drive.setter
    def drive(self, drive: Setpoints) -> None:
        self.control.drive = drive

    @property
    def is_staged(self) -> bool:
        """Whether a run holds the instrument through this device."""
        return self._claimed

    def connect(self, deadline_s: float = 10.0) -> None:
        """Wait up to `deadline_s` for each PV. The error names the part that is missing."""
        for device in (self, *self.parts.values()):
            device.connect_signals(deadline_s)

    def stage(self) -> list[Any]:
        """Claim the instrument, and have the IOC read every part again."""
        with self.naming_failures():
            self._claim()
            try:
                self.put_and_wait(self.refresh, 1, MOVE_DEADLINE_S)
                self.control.forget()
                for snapshot in self.snapshots.values():
                    snapshot.camera.disarm()
                    snapshot.hold_configuration(True)
                return super().stage()
            except Exception:
                self.unstage()
                raise

    def unstage(self) -> list[Any]:
        """Let other clients have the instrument, and warn of frames that are in doubt."""
        if self.control.has_unproven_frames:
            with suppress(HardwareError), self.naming_failures():
                self.control.conclude()
        self.control.forget()
        self._closed_for_pause = False
        for snapshot in self.snapshots.values():
            snapshot.hold_configuration(False)
        self._release()
        unstaged = super().unstage()
        while self.doubts:
            warnings.warn(self.doubts.pop(0), KrismWarning, stacklevel=2)
        return unstaged

    def check_value(self, shot: Shot) -> None:
        """Refuse a shot that this instrument cannot take. Nothing moves."""
        self.control.check(shot)

    def set(self, shot: Shot, *, settle: bool = True) -> DeviceStatus:
        """Move whatever differs from a shot. The next trigger holds the instrument to it.

        Args:
            shot: The state of every part, and the exposure.
            settle: If False, finish as soon as the moves have begun. A trigger waits for them in
                the IOC anyway, and then exposes with no delay.

        Returns:
            The move's status.
        """
        self.check_value(shot)
        self.control.carry_on()
        return self.act(lambda: self.control.move_to(shot, settle), MOVE_DEADLINE_S)

    def pause(self) -> None:
        """Close the shutter once the exposure in flight has ended. The RunEngine calls it."""
        if (shutter := self.parts.get("shutter")) is None:
            return

        def close() -> None:
            for device in (shutter, *(snapshot.camera for snapshot in self.snapshots.values())):
                device.act(lambda: None, MOVE_DEADLINE_S).wait()
            # A shutter that is on its way reads NaN, and may be opening.
            if self.read_states()["shutter"].value != 0:
                self._closed_for_pause = True
                self.control.persisting(lambda: shutter.set("closed").wait())

        try:
            self.act(close, MOVE_DEADLINE_S).wait(PARK_DEADLINE_S)
        except (HardwareError, TimeoutError) as error:
            cause = error if isinstance(error, HardwareError) else "a move or exposure goes on"
            warnings.warn(f"the shutter may still be open: {cause}", KrismWarning, stacklevel=2)

    def resume(self) -> None:
        """Open the shutter again, if `pause` closed it. The RunEngine calls it."""

        def reopen() -> None:
            if self._closed_for_pause:
                self.parts["shutter"].set("open").wait()
                self._closed_for_pause = False

        self.act(reopen, MOVE_DEADLINE_S).wait()

    def park(self) -> DeviceStatus:
        """Close the shutter and blank the panel, without waiting for any action in flight."""
        self.control.halt()
        status, run = self.job(self.control.park, PARK_WINDOW_S + PARK_DEADLINE_S)
        in_background(run, "park")
        return status

    def trigger(self) -> DeviceStatus:
        """Take a frame with the main camera. `read` then gives it, with every setting."""
        return self.snapshots["camera"].trigger()

    def read(self) -> dict[str, Any]:
        return self.snapshots["camera"].read()

    def describe(self) -> dict[str, Any]:
        return self.snapshots["camera"].describe()

    def read_configuration(self) -> dict[str, Any]:
        return self.snapshots["camera"].read_configuration()

    def describe_configuration(self) -> dict[str, Any]:
        return self.snapshots["camera"].describe_configuration()

    @property
    def hints(self) -> dict[str, list[str]]:
        return self.snapshots["camera"].hints

    @property
    def run_hints(self) -> dict[str, Any]:
        """The `hints` of a start document, for a run of shots.

        BestEffortCallback prints a run's dimensions and plots its other hinted fields. A plot takes
        longer than a frame and says nothing here, so every hinted field is named as a dimension.
        """
        cameras = [snapshot.camera for snapshot in self.snapshots.values()]
        columns = [signal.name for c in cameras for signal in (c.exposure_s, c.mean_counts)]
        return {"dimensions": [(["time", "mode", *columns], "primary")]}

    def destroy(self) -> None:
        for device in self.parts.values():
            device.destroy()
        super().destroy()

    def __repr__(self) -> str:
        return f"<Instrument {self.label!r} at {self.prefix}>"
