"""The ophyd camera. It uses areaDetector's PV names alone, so it fits an existing IOC too."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import caproto
import numpy as np
from ophyd import Component, EpicsSignal, EpicsSignalRO, Signal
from ophyd.status import DeviceStatus

from krism.errors import HardwareError, InputError
from krism_devices import caproto_internals
from krism_devices.caproto_internals import plain_pv
from krism_devices.part import (
    CONTROL_LAYER,
    READ_DEADLINE_S,
    Derived,
    Part,
    read_only_pv,
    writable_pv,
)
from krism_devices.threads import wait_until

# For each PV that the IOC may have, the values that will do, best first. A name that starts with
# GC_ is a feature of the camera itself, as the GenICam drivers publish it.
OFF = ("Off", "No", "False", "Disable", 0)
LINEAR: Mapping[str, Sequence[str | float]] = {
    "cam1:TriggerMode": ("Internal", "Off", "Free Run", "FreeRun", "Freerun", "Fixed Rate"),
    "cam1:NumExposures": (1,),
    "cam1:ExposureAuto": OFF,
    "cam1:GainAuto": OFF,
    "cam1:ExposureMode": ("Timed", "Manual"),
    "cam1:ColorMode": ("Mono",),
    "cam1:GammaEnable": OFF,
    "cam1:Gamma": (1.0,),
    "cam1:GC_GammaEnable": OFF,
    "cam1:GC_Gamma": (1.0,),
    "cam1:GC_LUTEnable": OFF,
    "cam1:GC_BslColorSpace": OFF,
    "cam1:GC_DigitalShift": (0,),
    "cam1:GC_BslBrightness": (0,),
    "cam1:GC_BslContrast": (0,),
    # These replace a pixel by its neighbours, and would erase a pinhole's image.
    "cam1:GC_DefCorStaEnable": OFF,
    "cam1:GC_pDefPixCorEnable": OFF,
    "cam1:GC_BslStaDefPixCorMo": OFF,
    "cam1:GC_SharpeningEnable": OFF,
}
# These serve the proof that a frame is fresh, or its speed. A frame is checked without them too.
PREFERRED: Mapping[str, Sequence[str | float]] = {
    "cam1:FrameRateEnable": OFF,
    "image1:MinCallbackTime": (0,),
    "image1:BlockingCallbacks": ("Yes",),
}
PIXEL_FORMAT, CONVERSION, DATA_TYPE = "cam1:PixelFormat", "cam1:ConvertPixelFormat", "cam1:DataType"
# Every IOC has this one. Once it has answered, those that exist among the rest soon follow.
ALWAYS_THERE = "cam1:ImageMode_RBV"
SEARCH_S = 0.3
TAKE_EFFECT_S = 2.0

ERROR_STATES = ("Error", "Disconnected", "Aborted")
# Longer than our IOC allows its driver, whose message says more.
ANSWER_DEADLINE_S = 8.0
# Another IOC's image plugin may publish a little after its camera has finished.
PLUGIN_DEADLINE_S = 1.0
POLL_S = 0.005
DEPTHS = {f"{sign}Int{bits}": bits for sign in ("", "U") for bits in (8, 16, 32)}


class CameraSetup:
    """Sets whichever of the known PVs the camera's IOC offers, and refuses what stays wrong.

    Args:
        camera: The camera's ophyd device.
        bits: The depth that frames should have, or None to take the best above 8 bits.
    """

    def __init__(self, camera: Part, bits: int | None) -> None:
        self._camera, self._bits = camera, bits
        self._signals: dict[str, Any] = {}

    def apply(self) -> bool:
        """Returns whether anything had to change. Blocks."""
        self._look_for_pvs()
        changes = [self._set(suffix, values) for suffix, values in LINEAR.items()]
        changes += [self._set(suffix, values, False) for suffix, values in PREFERRED.items()]
        return self._choose_pixels() or any(changes)

    def destroy(self) -> None:
        """Stop looking for its PVs."""
        for signal in self._signals.values():
            signal.destroy()

    def _look_for_pvs(self) -> None:
        if self._signals:
            return
        settings = [*LINEAR, *PREFERRED, PIXEL_FORMAT, CONVERSION, DATA_TYPE]
        for suffix in (*settings, *(f"{suffix}_RBV" for suffix in settings), ALWAYS_THERE):
            kind = EpicsSignalRO if suffix.endswith("_RBV") else EpicsSignal
            self._signals[suffix] = kind(
                self._camera.prefix + suffix, name=suffix, timeout=READ_DEADLINE_S, cl=CONTROL_LAYER
            )
        self._camera.await_connection(self._signals[ALWAYS_THERE])
        caproto_internals.search_now()
        time.sleep(SEARCH_S)

    def _choose_pixels(self) -> bool:
        depths = [self._bits] if self._bits else [12, 14, 10]
        if not self._signals[PIXEL_FORMAT].connected:
            return depths != [8] and self._set(DATA_TYPE, ("UInt16", "Int16"), False)
        formats = [f"Mono{bits}" for bits in depths] + ["Mono16"]
        formats += [f"Mono{bits}{packing}" for bits in depths for packing in ("p", "Packed")]
        changed = self._set(PIXEL_FORMAT, formats + ["Mono8"] * (self._bits is None), best=True)
        packed = str(self._read(PIXEL_FORMAT)).endswith(("p", "Packed"))
        return self._set(CONVERSION, ("Mono16",) if packed else ("None",)) or changed

    def _read(self, suffix: str) -> str | float:
        signal = self._signals[f"{suffix}_RBV"]
        signal = signal if signal.connected else self._signals[suffix]
        return signal.get(as_string=bool(signal.enum_strs))

    def _set(
        self, suffix: str, values: Sequence[str | float], needed: bool = True, best: bool = False
    ) -> bool:
        signal = self._signals[suffix]
        if not signal.connected:
            return False
        choices = list(signal.enum_strs or ())
        usable = [v for v in values if (v in choices if choices else not isinstance(v, str))]
        # A feature that the model lacks has a record all the same, with no choice in it.
        if self._read(suffix) in (*(usable[:1] if best else values), "N.A.", ""):
            return False
        if usable and signal.write_access:
            value = choices.index(usable[0]) if choices else usable[0]
            self._camera.put_and_wait(signal, value, READ_DEADLINE_S)
            if wait_until(lambda: self._read(suffix) == usable[0], TAKE_EFFECT_S, 4 * POLL_S):
                return True
        if needed and not self._may_stay(suffix, usable):
            raise self._camera.failure(
                f"its {suffix} stays at {self._read(suffix)}, and must be "
                f"{(usable or values)[0]} for frames that follow the light on demand; set that in "
                "its IOC" + ", or correct bits in the profile" * (suffix == PIXEL_FORMAT)
            )
        return False

    def _may_stay(self, suffix: str, usable: Sequence[str | float]) -> bool:
        # Drivers have many words for these modes, and a wrong one shows as no frame at all.
        if suffix in ("cam1:TriggerMode", "cam1:ExposureMode"):
            return not usable
        # A gamma that is switched off is often locked, and does no harm.
        switch = f"{suffix}Enable"
        return switch in LINEAR and self._signals[switch].connected and self._read(switch) in OFF


class _Exposure(Derived):
    """Seconds. The camera snaps a request to its steps, and this reads what it really took.

    Attributes:
        chosen: What the user last set, as against what a shot did.
    """

    chosen: float | None = None

    def derive(self) -> float:
        return float(self.parent.acquire_time_rbv.get())

    def set(self, value: float, **_: Any) -> DeviceStatus:
        self.check_value(value)
        self.chosen = float(value)
        return self.parent.act(lambda: self.parent.get_ready(value), ANSWER_DEADLINE_S)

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


class _Side(Derived):
    """The rows or the columns of the next frame."""

    def derive(self) -> int:
        return self.parent.frame_shape()[self.attr_name == "columns"]

    def describe(self) -> dict[str, Any]:
        size = self.parent.size_x if self.attr_name == "columns" else self.parent.size_y
        return {self.name: {"source": f"PV:{size.pvname}", "dtype": "integer", "shape": []}}


class _Stamp(NamedTuple):
    """What tells one frame in the image plugin from the next.

    No one of them will do: an id may be the camera's own, which can start anywhere, wrap, or
    restart with each acquisition.
    """

    published: int
    unique_id: int
    time: float


class Camera(Part):
    """A trigger takes one frame, and fails unless that frame is proven to be the trigger's own.

    Args:
        *args: The PV prefix, which comes before `cam1:` and `image1:`.
        bits: The depth that frames must have, if it is known.
        foreign: Whether an IOC other than KRISM's serves it. It is then set up before use.
        shape: The rows and columns that frames should have, if they are known.
        **options: As for any ophyd device.
    """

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
    columns = Component(_Side, kind="config")
    rows = Component(_Side, kind="config")
    size_x = read_only_pv("cam1:SizeX_RBV")
    size_y = read_only_pv("cam1:SizeY_RBV")
    last_columns = read_only_pv("cam1:ArraySizeX_RBV")
    binning = read_only_pv("cam1:BinX_RBV", "config")

    enable_callbacks = writable_pv("image1:EnableCallbacks")
    array_data = read_only_pv("image1:ArrayData")
    array_width = read_only_pv("image1:ArraySize0_RBV")
    array_height = read_only_pv("image1:ArraySize1_RBV")
    data_type = read_only_pv("image1:DataType_RBV", string=True)
    unique_id = read_only_pv("image1:UniqueId_RBV")
    image_counter = read_only_pv("image1:ArrayCounter_RBV")
    time_stamp = read_only_pv("image1:TimeStamp_RBV")
    color_mode = read_only_pv("image1:ColorMode_RBV", string=True)

    def __init__(
        self,
        *args: Any,
        bits: int | None = None,
        foreign: bool = True,
        shape: tuple[int, int] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*args, **options)
        self.foreign, self._bits, self._shape = foreign, bits, shape
        self._start_completed = threading.Event()
        self._start_completed.set()
        self._setup = CameraSetup(self, bits)
        self._armed = False
        # The camera's count when its plugin was last known to have published every frame.
        self._published: int | None = None

    def frame_shape(self) -> tuple[int, int]:
        """(rows, columns) of the region that is read."""
        rows, columns = self.size_y.get(), self.size_x.get()
        if not self.foreign or (binning := self.binning.get()) <= 1:
            return rows, columns
        # ADCore counts the region in the sensor's pixels, and the GenICam drivers in binned ones.
        binned = rows // binning, columns // binning
        if self._shape in (binned, (rows, columns)):
            return self._shape
        return (rows, columns) if self.last_columns.get() == columns else binned

    def disarm(self) -> None:
        """Have the next frame set the camera up again, as another client may have changed it."""
        self._armed = False

    def stage(self) -> list[Any]:
        self.disarm()
        return super().stage()

    def trigger(self) -> DeviceStatus:
        exposure_s = self.exposure_s.get() if self.acquire_time_rbv.connected else 0.0
        return self.act(lambda: self.take_frame(exposure_s), self.frame_deadline_s(exposure_s))

    def frame_deadline_s(self, exposure_s: float) -> float:
        """How long a frame of this exposure may take, with its driver's retries."""
        return 4 * exposure_s + ANSWER_DEADLINE_S

    def get_ready(self, exposure_s: float | None = None) -> None:
        """Do all that must come before a trigger, and set the exposure if one is given. Blocks."""
        # The exposure comes second, as a camera on automatic exposure ignores it.
        if not self._armed and (self.foreign or exposure_s is None):
            self.arm()
        if exposure_s is not None:
            self.exposure_s.change(exposure_s)

    def arm(self) -> None:
        """Stop any free run, and have each trigger give one linear frame. Blocks."""
        self.await_connection(self.acquire)
        self._put_acquire(0)
        deadline_s = self.frame_deadline_s(self.exposure_s.get())
        if not wait_until(lambda: not self.acquiring.get(), deadline_s):
            raise self.failure("it does not stop acquiring")
        self.put_and_wait(self.image_mode, 0, READ_DEADLINE_S)
        for signal in (self.array_callbacks, self.enable_callbacks):
            self.put_and_wait(signal, 1, READ_DEADLINE_S)
        if self.foreign and self._setup.apply():
            self.exposure_s.change(self.acquire_time.get())
        self._armed = True

    def take_frame(self, exposure_s: float, exposed: Callable[[], None] = lambda: None) -> None:
        """Expose once, and keep the frame in `image`. Blocks.

        Args:
            exposure_s: Only sets the deadline.
            exposed: Is called once the IOC holds the frame, before that is fetched.
        """
        try:
            self.get_ready()
            count, stamp = self._await_plugin()
            deadline_s = self.frame_deadline_s(exposure_s)
            give_up_s, due_s = time.monotonic() + deadline_s, time.monotonic() + exposure_s

            def has_come() -> bool:
                return self._stamp() != stamp and self.counter.get() != count

            try:
                self._start(deadline_s, has_come)
                self._await_frame(has_come, give_up_s, due_s)
            except HardwareError:
                self._put_acquire(0)
                raise
            exposed()
            counts = self._read_counts()
            published, taken = self.image_counter.get(), self.counter.get()
            # Counters wrap at 32 bits.
            if (taken - count) % 2**32 != 1 or (published - stamp.published) % 2**32 > 1:
                raise self.failure("another client triggered it while the frame was being read")
        except (HardwareError, OSError):
            self.disarm()
            raise
        self._published = taken
        self.keep(counts, taken)

    def keep(self, counts: np.ndarray, frame_id: int) -> None:
        """Make a frame's uint16 `counts`, and its number, the camera's reading."""
        self.image.put(counts)
        self.frame_id.put(frame_id)
        self.mean_counts.put(int(counts.sum(dtype=np.uint64)) / counts.size)

    def destroy(self) -> None:
        self._setup.destroy()
        super().destroy()

    def _no_answer(self) -> HardwareError:
        if not self.foreign:
            return super()._no_answer()
        return self.failure(
            f"the IOC does not answer at {self.prefix}; see that the camera's own IOC runs"
        )

    def _put_acquire(self, value: int) -> None:
        """With no completion, which an EPICS server would queue behind that of the last start."""
        if self.acquire.connected:
            plain_pv(self.acquire.pvname).write([value], wait=False, notify=False)

    def _start(self, deadline_s: float, has_come: Callable[[], bool]) -> None:
        self.await_connection(self.acquire)
        if self._start_completed.is_set():
            self._start_completed.clear()
            self.start_put(self.acquire, 1, deadline_s, has_come, self._start_completed)()
        else:
            self._put_acquire(1)

    def _stamp(self) -> _Stamp:
        return _Stamp(self.image_counter.get(), self.unique_id.get(), self.time_stamp.get())

    def _await_plugin(self) -> tuple[int, _Stamp]:
        """The camera's count and the plugin's stamp, once no earlier frame can be on its way."""
        seen = count, stamp = self.counter.get(), self._stamp()
        if not self.foreign or count in (self._published, stamp.published):
            return seen
        began_s = changed_s = time.monotonic()
        while time.monotonic() < changed_s + PLUGIN_DEADLINE_S:
            time.sleep(10 * POLL_S)
            if (now := (self.counter.get(), self._stamp())) != seen:
                seen, changed_s = now, time.monotonic()
            if changed_s > began_s + READ_DEADLINE_S:
                raise self.failure("its frames keep coming; see that no other client triggers it")
        return seen

    def _await_frame(self, has_come: Callable[[], bool], give_up_s: float, due_s: float) -> None:
        busy_s = time.monotonic()
        # A start that comes before the last acquisition has ended is ignored.
        while (is_acquiring := self.acquiring.get()) or not has_come():
            busy_s = time.monotonic() if is_acquiring else busy_s
            is_over = time.monotonic() > max(busy_s, due_s) + PLUGIN_DEADLINE_S
            # Until the start has been taken, the state is that of the frame before.
            has_ended = is_over or (self._start_completed.is_set() and not is_acquiring)
            if has_ended and self.detector_state.get() in ERROR_STATES:
                raise self.failure(self.status_message.get() or "the exposure failed")
            if is_over or time.monotonic() > give_up_s:
                raise self.failure(
                    "no frame came for this trigger; see that no other session is using it"
                )
            time.sleep(POLL_S)

    def _read_counts(self) -> np.ndarray:
        data_type, color_mode = self.data_type.get(), self.color_mode.get()
        depth = DEPTHS.get(data_type, 0)
        if color_mode != "Mono" or depth < (self._bits or 8):
            raise self.failure(
                f"its frames are {color_mode} {data_type}, not whole monochrome counts of "
                f"{self._bits or 8} bits; set its pixel format, or correct bits in the profile"
            )
        rows, columns = self.array_height.get(), self.array_width.get()
        waveform = plain_pv(self.array_data.pvname).channel
        # A server pads its waveform with zeros to any count that is asked of it.
        if self.foreign and waveform.native_data_count < rows * columns:
            raise self.failure(
                f"its image plugin holds {waveform.native_data_count} values, too few for a frame "
                f"of {columns}x{rows}; load it with NELEMENTS={rows * columns} or more"
            )
        if depth > 8 and waveform.native_data_type.name == "CHAR":
            raise self.failure("its image plugin sends 8 bits; load it with TYPE=Int16,FTVL=SHORT")
        try:
            flat = np.asarray(self.array_data.get(count=rows * columns))
        except (OSError, caproto.CaprotoError) as error:
            # If the IOC is gone, this raises too.
            self.counter.get()
            raise self.failure(
                f"its IOC answers, but does not send a frame of {columns}x{rows}; start that IOC "
                f"with EPICS_CA_MAX_ARRAY_BYTES={4 * rows * columns + 100} or more"
            ) from error
        if flat.size != rows * columns or not flat.size:
            raise self.failure(f"a frame of {rows}x{columns} came with {flat.size} values")
        # Channel Access has only signed types, which turn high counts negative.
        counts = flat.astype(np.int64) & (2**depth - 1)
        if counts.max() >= 2 ** (self._bits or 16):
            raise self.failure(
                f"its counts reach {counts.max()}, more than {self._bits or 16} bits hold; if it "
                "shifts them to the top of 16 bits, turn that off or set bits = 16 in the profile"
            )
        return counts.astype(np.uint16).reshape(rows, columns)
