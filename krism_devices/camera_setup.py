"""Set up a camera that another areaDetector IOC serves, so that its counts follow the light."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from ophyd import EpicsSignal, EpicsSignalRO

from krism_devices import caproto_internals
from krism_devices.control_layer import CONTROL_LAYER
from krism_devices.part import READ_DEADLINE_S, Part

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
            give_up_s = time.monotonic() + TAKE_EFFECT_S
            while time.monotonic() < give_up_s:
                if self._read(suffix) == usable[0]:
                    return True
                time.sleep(0.02)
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
