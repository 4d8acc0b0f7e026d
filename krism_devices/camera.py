"""The ophyd camera. It uses areaDetector's PV names alone, so it fits an existing IOC too."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Component, Signal
from ophyd.status import DeviceStatus

from krism.errors import HardwareError, InputError
from krism_devices.part import READ_DEADLINE_S, Part, read_only_pv, writable_pv

ERROR_STATES = ("Error", "Disconnected", "Aborted")
# Longer than our IOC allows its driver, whose message says more.
ANSWER_DEADLINE_S = 8.0
# Another IOC's image plugin may publish a little after its camera has finished.
PLUGIN_DEADLINE_S = 1.0


class _Exposure(Signal):
    """Seconds. The camera snaps a request to its steps, and this reads what it really took."""

    def get(self, **_: Any) -> float:
        self._metadata["timestamp"] = time.time()
        return float(self.parent.acquire_time_rbv.get())

    def put(self, value: float, **_: Any) -> None:
        self.set(value).wait()

    def set(self, value: float, **_: Any) -> DeviceStatus:
        self.check_value(value)
        return self.parent.act(lambda: self.change(value), ANSWER_DEADLINE_S)

    def check_value(self, value: float) -> None:
        if not 0 < value < np.inf:
            raise InputError(f"{self.name} must be above 0, not {value!r}")

    def change(self, seconds: float) -> None:
        """Blocks."""
        camera = self.parent

        def is_taken() -> bool:
            # A put that is refused, or still in progress, leaves the old request standing.
            return bool(np.isclose(camera.acquire_time.get(), seconds, rtol=1e-6, atol=0))

        camera.put_and_wait(camera.acquire_time, float(seconds), ANSWER_DEADLINE_S, is_taken)
        if not is_taken():
            raise camera.failure(
                camera.status_message.get() or f"it refused an exposure of {seconds:g} s"
            )


class _Image(Signal):
    """The frame of the last trigger."""

    def describe(self) -> dict[str, Any]:
        frame = self.get()
        shape = frame.shape if frame.size else self.parent.frame_shape()
        description = {"dtype": "array", "dtype_numpy": "<u2", "shape": list(shape)}
        return {self.name: {"source": f"PV:{self.parent.array_data.pvname}", **description}}


class Camera(Part):
    """A trigger takes one frame, and fails unless the frame's number is that trigger's."""

    image = Component(_Image, value=np.zeros((0, 0), np.uint16), kind="normal")
    mean_counts = Component(Signal, value=0.0, kind="hinted")
    frame_id = Component(Signal, value=0, kind="normal")
    exposure_s = Component(_Exposure, kind="normal")

    acquire = writable_pv("cam1:Acquire")
    acquiring = read_only_pv("cam1:Acquire_RBV")
    acquire_time = writable_pv("cam1:AcquireTime")
    acquire_time_rbv = read_only_pv("cam1:AcquireTime_RBV")
    image_mode = writable_pv("cam1:ImageMode")
    array_callbacks = writable_pv("cam1:ArrayCallbacks")
    counter = read_only_pv("cam1:ArrayCounter_RBV")
    detector_state = read_only_pv("cam1:DetectorState_RBV", string=True)
    status_message = read_only_pv("cam1:StatusMessage_RBV", string=True)
    manufacturer = read_only_pv("cam1:Manufacturer_RBV", "config", string=True)
    model = read_only_pv("cam1:Model_RBV", "config", string=True)
    gain = read_only_pv("cam1:Gain_RBV", "config")
    left = read_only_pv("cam1:MinX_RBV", "config")
    top = read_only_pv("cam1:MinY_RBV", "config")
    columns = read_only_pv("cam1:ArraySizeX_RBV", "config")
    rows = read_only_pv("cam1:ArraySizeY_RBV", "config")
    binning = read_only_pv("cam1:BinX_RBV", "config")

    enable_callbacks = writable_pv("image1:EnableCallbacks")
    array_data = read_only_pv("image1:ArrayData")
    array_width = read_only_pv("image1:ArraySize0_RBV")
    array_height = read_only_pv("image1:ArraySize1_RBV")
    data_type = read_only_pv("image1:DataType_RBV", string=True)
    unique_id = read_only_pv("image1:UniqueId_RBV")

    _count_mask: int | None = None

    def frame_shape(self) -> tuple[int, int]:
        return (self.rows.get(), self.columns.get())

    def disarm(self) -> None:
        """Have the next frame set the camera up again, as another client may have changed it."""
        self._count_mask = None

    def stage(self) -> list[Any]:
        self.disarm()
        return super().stage()

    def trigger(self) -> DeviceStatus:
        exposure_s = self.exposure_s.get() if self.acquire_time_rbv.connected else 0.0
        return self.act(lambda: self.take_frame(exposure_s), self.frame_deadline_s(exposure_s))

    def frame_deadline_s(self, exposure_s: float) -> float:
        return 4 * exposure_s + ANSWER_DEADLINE_S

    def arm(self) -> None:
        """Stop any free run, and have each trigger give one frame."""
        for signal, value in (
            (self.acquire, 0),
            (self.image_mode, 0),
            (self.array_callbacks, 1),
            (self.enable_callbacks, 1),
        ):
            self.put_and_wait(signal, value, READ_DEADLINE_S)
        give_up_s = time.monotonic() + self.frame_deadline_s(self.exposure_s.get())
        while self.acquiring.get():
            if time.monotonic() > give_up_s:
                raise self.failure("it does not stop acquiring")
            time.sleep(0.01)
        # Channel Access has only signed types, which turn high counts negative.
        self._count_mask = 0xFF if self.data_type.get() in ("Int8", "UInt8") else 0xFFFF

    def take_frame(self, exposure_s: float, exposed: Callable[[], None] = lambda: None) -> None:
        """Blocks. `exposure_s` only sets the deadline.

        exposed: is called once the IOC holds the frame, before that is fetched.
        """
        try:
            if self._count_mask is None:
                self.arm()
            expected_id = self.counter.get() + 1
            deadline_s = self.frame_deadline_s(exposure_s)
            give_up_s = time.monotonic() + deadline_s
            self.put_and_wait(
                self.acquire, 1, deadline_s, lambda: self.unique_id.get() == expected_id
            )
            self._await_frame(expected_id, give_up_s)
            exposed()
            counts = self._read_counts()
            if self.unique_id.get() != expected_id:
                raise self.failure("another client triggered it while the frame was being read")
        except (HardwareError, OSError):
            self.disarm()
            raise
        self.image.put(counts)
        self.frame_id.put(expected_id)
        self.mean_counts.put(float(counts.mean()))

    def _await_frame(self, expected_id: int, give_up_s: float) -> None:
        while self.unique_id.get() != expected_id:
            if self.detector_state.get() in ERROR_STATES:
                raise self.failure(self.status_message.get() or "the exposure failed")
            if not self.acquiring.get():
                give_up_s = min(give_up_s, time.monotonic() + PLUGIN_DEADLINE_S)
            if time.monotonic() > give_up_s:
                raise self.failure(
                    "no frame came for this trigger; see that no other session is using it"
                )
            time.sleep(0.005)

    def _read_counts(self) -> np.ndarray:
        rows, columns = self.array_height.get(), self.array_width.get()
        flat = np.asarray(self.array_data.get(count=rows * columns))
        if flat.size != rows * columns:
            raise self.failure(f"a frame of {rows}x{columns} came with {flat.size} values")
        return (flat.astype(np.uint16) & (self._count_mask or 0xFFFF)).reshape(rows, columns)
