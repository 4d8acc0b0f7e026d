"""The whole instrument as one ophyd device."""

import os
import secrets
import threading
import time
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from ophyd import Component, Signal
from ophyd.status import DeviceStatus

from krism.errors import HardwareError, InputError, KrismWarning
from krism.frames import PRODUCTS
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET, Design
from krism.instrument.shots import Drive, Shot
from krism_devices.actuators import Actuator, LCoS, LCRotator, Polarizer, Selector, Shutter
from krism_devices.camera import Camera
from krism_devices.part import READ_DEADLINE_S, Part, read_only_pv, writable_pv
from krism_devices.posing import POSE_DEADLINE_S, Poser
from krism_devices.snapshot import Snapshot
from krism_devices.state import PART_SUFFIXES, PartState, slot_names

OPTIONAL_PARTS = ("aux_camera", "filter_wheel", "target_holder")
PARK_DEADLINE_S = 5.0


class _Mode(Signal):
    """The light path: "image" or "spectrum". It reads "other" between or beside them."""

    def get(self, **_: Any) -> str:
        self._metadata["timestamp"] = time.time()
        return self.parent.poser.mode(self.parent.poser.read_states())

    def put(self, value: str, **_: Any) -> None:
        self.set(value).wait()

    def set(self, value: str, **_: Any) -> DeviceStatus:
        if value not in PRODUCTS:
            raise InputError(f'mode is "image" or "spectrum", not {value!r}')
        self.parent.poser.carry_on()
        return self.parent.act(lambda: self.parent.poser.switch_path(value), POSE_DEADLINE_S)

    def describe(self) -> dict[str, Any]:
        return {self.name: {"source": "derived:light path", "dtype": "string", "shape": []}}


class _Parked(Signal):
    """Set to True, it closes the shutter and blanks the panel."""

    def set(self, value: bool, **_: Any) -> DeviceStatus:
        return self.parent.park()


class Instrument(Part):
    """Set `mode` to choose the light path, or set the device itself to a `Shot`.

    A trigger takes a frame once everything has settled, and proves that nothing moved meanwhile.
    Staging claims the instrument from its IOC, so that no other session can move it.

    label: the instrument's name in the catalog.
    catalog: where plans look for its calibrations.
    fitted: which of `OPTIONAL_PARTS` the IOC serves. The operator stands in for a missing motor.
    without: parts that this bench lacks; it may name "polarizer" and "shutter" too.
    camera_prefixes: for a camera that an areaDetector IOC of its own serves.
    allow_for_diffraction: whether its codes change the blur, as those of a real bench do.
    """

    mode = Component(_Mode, kind="hinted")
    parked = Component(_Parked, kind="omitted")
    states = read_only_pv("State_RBV")
    refresh = writable_pv("Refresh")
    claim = writable_pv("Claim", string=True)
    release = writable_pv("Release", string=True)
    holder = read_only_pv("Holder_RBV", string=True)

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
        allow_for_diffraction: bool = False,
        name: str = "instrument",
        **options: Any,
    ) -> None:
        super().__init__(prefix, name=name, **options)
        self.design, self.label, self.catalog = design, label, catalog
        self.allow_for_diffraction = allow_for_diffraction
        self.drive = Drive.nominal(design)
        self.mode.name = "mode"
        # What the operator last said is in place, for a part that has no motor.
        self.placed_by_hand: dict[str, Any] = {
            "filter_wheel": OPEN_FILTER,
            "target_holder": SCENE_TARGET,
        }
        resting = {"polarizer": design.polarizer.angle_deg, "shutter": "open"}
        self.placed_by_hand |= {part: resting[part] for part in resting if part in without}
        self._closed_for_pause = False
        self._holder_name = f"process {os.getpid()} ({secrets.token_hex(3)})"
        self._claimed = self._was_disconnected = False
        self.holder.subscribe(self._notice_disconnection, event_type=self.holder.SUB_META)
        self.frame_shapes: dict[str, tuple[int, int]] = {}
        prefixes = {part: prefix + suffix for part, suffix in PART_SUFFIXES.items()}
        prefixes.update(camera_prefixes or {})
        self.parts: dict[str, Any] = {
            part: self._build(part, prefixes[part])
            for part in PART_SUFFIXES
            if part not in without and (part in fitted or part not in OPTIONAL_PARTS)
        }
        for device in self.parts.values():
            setattr(self, device.name, device)
            device._ophyd_labels_ = {"detectors" if isinstance(device, Camera) else "motors"}
        self.poser = Poser(self)
        self.snapshots = {
            part: Snapshot(self, device)
            for part, device in self.parts.items()
            if isinstance(device, Camera)
        }

    def _build(self, part: str, prefix: str) -> Camera | Actuator:
        if part == "panel":
            return LCoS(prefix, name="lcos", parent=self)
        if part.endswith("rotator"):
            rotator = getattr(self.design, part)
            limits = (rotator.min_volts, rotator.max_volts)
            return LCRotator(prefix, name=part, parent=self, limits=limits)
        if slots := slot_names(self.design).get(part):
            return Selector(prefix, name=part, parent=self, slots=slots)
        kind = {"polarizer": Polarizer, "shutter": Shutter}.get(part, Camera)
        return kind(prefix, name=part, parent=self)

    def connect(self, deadline_s: float = 10.0) -> None:
        """Wait for every PV; the error names the part that is missing."""
        for device in (self, *self.parts.values()):
            for walk in device.walk_signals():
                device.await_connection(walk.item, deadline_s)

    def stage(self) -> list[Any]:
        with self.naming_failures():
            self._claim()
            self._claimed = True
            try:
                self.put_and_wait(self.refresh, 1, POSE_DEADLINE_S)
                self.poser.forget()
                for part, snapshot in self.snapshots.items():
                    snapshot.camera.disarm()
                    snapshot.hold_configuration(True)
                    self.frame_shapes[part] = snapshot.camera.frame_shape()
                return super().stage()
            except Exception:
                self.unstage()
                raise

    def unstage(self) -> list[Any]:
        self.poser.forget()
        self._claimed = self._closed_for_pause = False
        for snapshot in self.snapshots.values():
            snapshot.hold_configuration(False)
        # An IOC that is gone holds nothing.
        if self.release.connected:
            with suppress(HardwareError), self.naming_failures():
                self.put_and_wait(self.release, self._holder_name, READ_DEADLINE_S)
        return super().unstage()

    def reclaim(self) -> None:
        """An IOC that restarted has forgotten its holder."""
        if self._claimed and self._was_disconnected:
            self._claim()

    def _notice_disconnection(self, connected: bool, **_: Any) -> None:
        self._was_disconnected |= not connected

    def _claim(self) -> None:
        self.put_and_wait(self.claim, self._holder_name, READ_DEADLINE_S)
        self.await_connection(self.holder)
        if (holder := self.holder.get()) != self._holder_name:
            raise self.failure(f"it is in use by {holder}; wait for that run to end")
        self._was_disconnected = False

    def read_states(self) -> dict[str, PartState]:
        return self.poser.read_states()

    def check_value(self, shot: Shot) -> None:
        self.poser.check(shot)

    def pause(self) -> None:
        """Close the shutter, once the exposure in flight has ended."""
        if (shutter := self.parts.get("shutter")) is None:
            return

        def close() -> None:
            for device in self.parts.values():
                if device is shutter or isinstance(device, Camera):
                    device.act(lambda: None, POSE_DEADLINE_S).wait()
            if shutter.position:
                self._closed_for_pause = True
                shutter.set("closed").wait()

        try:
            self.act(close, POSE_DEADLINE_S).wait(PARK_DEADLINE_S)
        except (HardwareError, TimeoutError) as error:
            warnings.warn(f"the shutter may still be open: {error}", KrismWarning, stacklevel=2)

    def resume(self) -> None:
        """Open the shutter again, if `pause` closed it."""

        def reopen() -> None:
            if self._closed_for_pause:
                self.parts["shutter"].set("open").wait()
                self._closed_for_pause = False

        self.act(reopen, POSE_DEADLINE_S).wait()

    def set(self, shot: Shot) -> DeviceStatus:
        """Move whatever differs from the shot. The next trigger holds the instrument to it."""
        self.poser.check(shot)
        self.poser.carry_on()
        return self.act(lambda: self.poser.pose(shot), POSE_DEADLINE_S)

    def park(self) -> DeviceStatus:
        """Close the shutter and blank the panel, without waiting for any action in flight."""
        self.poser.halt()

        def close_and_blank() -> None:
            self.await_connection(self.states, 0)
            parked = [self.parts[part] for part in ("shutter", "panel") if part in self.parts]
            for move in [device.set(0) for device in parked]:
                move.wait()

        status, run = self.job(close_and_blank, PARK_DEADLINE_S + self.drive.panel_settle_s)
        threading.Thread(target=run, name="park", daemon=True).start()
        return status

    def trigger(self) -> DeviceStatus:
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

    def destroy(self) -> None:
        for device in self.parts.values():
            device.destroy()
        super().destroy()

    def __repr__(self) -> str:
        return f"<Instrument {self.label!r} at {self.prefix}>"
