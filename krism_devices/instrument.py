"""The whole instrument as one ophyd device."""

import threading
import time
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from ophyd import Component, Signal
from ophyd.status import DeviceStatus

from krism.errors import HardwareError, InputError, KrismWarning
from krism.instrument.design import Design
from krism.instrument.shots import Setpoints, Shot
from krism.model.frames import PRODUCTS
from krism_devices.actuators import Actuator, LCoS, LCRotator, Polarizer, Selector, Shutter
from krism_devices.camera import Camera
from krism_devices.control import CONCLUDE_DEADLINE_S, MOVE_DEADLINE_S, PARK_WINDOW_S, ShotControl
from krism_devices.link import IOCLink
from krism_devices.snapshot import Snapshot
from krism_devices.state import PART_SUFFIXES, slot_names

OPTIONAL_PARTS = ("aux_camera", "filter_wheel", "target_holder")
PARK_DEADLINE_S = 8.0


class _Mode(Signal):
    """The light path: "image" or "spectrum". It reads "other" between or beside them."""

    def get(self, **_: Any) -> str:
        self._metadata["timestamp"] = time.time()
        return self.parent.control.product(self.parent.read_states())

    def put(self, value: str, **_: Any) -> None:
        self.set(value).wait()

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
            for walk in device.walk_signals():
                device.await_connection(walk.item, deadline_s)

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
        while self.doubts:
            warnings.warn(self.doubts.pop(0), KrismWarning, stacklevel=2)
        self.control.forget()
        self._closed_for_pause = False
        for snapshot in self.snapshots.values():
            snapshot.hold_configuration(False)
        self._release()
        return super().unstage()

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
        deadline_s = PARK_DEADLINE_S + self.drive.panel_settle_s
        park = partial(self.control.park, deadline_s)
        status, run = self.job(park, PARK_WINDOW_S + deadline_s)
        threading.Thread(target=run, name="park", daemon=True).start()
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
