"""A Basler camera's settings, under either generation of feature names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from krism.errors import HardwareError
from krism_devices.drivers.protocols import Region

FeatureValue = bool | int | float | str

# Counts must be proportional to light. Each is applied if the camera has it.
LINEAR_RESPONSE: Mapping[str, FeatureValue] = {
    "ExposureMode": "Timed",
    "ExposureAuto": "Off",
    "GainAuto": "Off",
    "GammaEnable": False,
    "Gamma": 1.0,
    "LUTEnable": False,
    "DigitalShift": 0,
    # On ace 2 and on dart, sRGB is a second gamma on top of Gamma.
    "BslColorSpace": "Off",
    "BslColorSpaceMode": "RGB",
    "BslBrightness": 0.0,
    "BslContrast": 0.0,
    # These replace a pixel by its neighbours, and would erase a pinhole's image.
    "BslDefectPixelCorrectionMode": "Off",
    "BslStaticDefectPixelCorrectionMode": "Off",
    "DefectPixelCorrectionMode": "Off",
    "BslNoiseReduction": 0.0,
    "BslSharpnessEnhancement": 1.0,
    "PgiMode": "Off",
    "AcquisitionFrameRateEnable": False,
    "CenterX": False,
    "CenterY": False,
}
# A sum clips when any of its pixels does. An average would hide that.
BINNING_MODES: Mapping[str, FeatureValue] = {
    "BinningHorizontalMode": "Sum",
    "BinningVerticalMode": "Sum",
    "BinningModeHorizontal": "Summing",
    "BinningModeVertical": "Summing",
}
# A camera has one generation of names. The emulator has both, and obeys only the older.
EXPOSURE_FEATURES = ("ExposureTimeAbs", "ExposureTime", "ExposureTimeRaw")


class Features:
    """Wraps a GenICam node map. A missing feature is None, in every pypylon release."""

    def __init__(self, node_map: Any) -> None:
        from pypylon import genicam

        self._genicam = genicam
        self._node_map = node_map

    def _node(self, name: str) -> Any:
        try:
            return self._node_map.GetNode(name)
        except self._genicam.LogicalErrorException:
            return None

    def writable(self, name: str) -> Any:
        """The feature of this name, or None unless it can be written now."""
        node = self._node(name)
        return node if node is not None and self._genicam.IsWritable(node) else None

    def required(self, *names: str) -> Any:
        """The first of these that the camera lets us write."""
        for name in names:
            if (node := self.writable(name)) is not None:
                return node
        raise HardwareError(
            f"it has no writable feature {' or '.join(names)}: check the name in pylon Viewer"
        )

    def set(self, name: str, value: FeatureValue) -> None:
        node = self.required(name)
        try:
            node.FromString(str(int(value) if isinstance(value, bool) else value))
        except self._genicam.GenericException as error:
            raise HardwareError(
                f"it refuses {name} = {value!r} ({first_sentence(error)}): correct the profile"
            ) from error

    def load_factory_settings(self) -> None:
        """Settings outlive a program, so a gain left by another would spoil the calibration."""
        if self.writable("UserSetSelector") is not None:
            self.set("UserSetSelector", "Default")
            if (load := self.writable("UserSetLoad")) is not None:
                load.Execute()

    def make_linear(self) -> None:
        """Switch off whatever would bend the response, or hide that a pixel has clipped."""
        for name, value in LINEAR_RESPONSE.items():
            if self.writable(name) is not None:
                self.set(name, value)
        for name, value in BINNING_MODES.items():
            if (node := self.writable(name)) is not None and value in node.Symbolics:
                self.set(name, value)

    def gain(self) -> float:
        """In dB, or in the model's own steps on a classic GigE camera."""
        for name in ("Gain", "GainRaw"):
            if (node := self._node(name)) is not None and self._genicam.IsReadable(node):
                return float(node.Value)
        return 0.0

    def use_software_trigger(self) -> None:
        selector = self.required("TriggerSelector")
        for trigger in selector.Symbolics:
            selector.Value = trigger
            if self.writable("TriggerMode") is not None:
                self.set("TriggerMode", "Off")
        # The oldest GigE cameras call the start of a frame AcquisitionStart.
        selector.Value = "FrameStart" if "FrameStart" in selector.Symbolics else "AcquisitionStart"
        self.set("TriggerMode", "On")
        self.set("TriggerSource", "Software")
        self.set("AcquisitionMode", "Continuous")

    def choose_pixel_format(self, bits: int, wanted: str | None) -> str:
        node = self.required("PixelFormat")
        offered = [name for name in node.Symbolics if name.startswith("Mono")]
        suited = [f"Mono{bits}", f"Mono{bits}p", f"Mono{bits}Packed", "Mono16"]
        usable = [name for name in suited if name in offered and wanted in (None, name)]
        if not usable:
            raise HardwareError(
                f"it cannot send {bits}-bit data as {wanted or 'monochrome'}; it offers "
                f"{', '.join(offered) or 'only colour'}: correct bits or pixel_format"
            )
        node.Value = usable[0]
        return usable[0]

    def sensor_size(self) -> tuple[int, int]:
        """(width, height) of the largest unbinned frame. It leaves the region at the origin."""
        self._start_region(binning=1)
        return self.required("Width").Max, self.required("Height").Max

    def set_region(self, region: Region, sensor_size: tuple[int, int]) -> Region:
        binning = self._start_region(region.binning)
        across, down = (pixels // binning for pixels in sensor_size)
        width = self._set_snapped("Width", region.width, across)
        height = self._set_snapped("Height", region.height, down)
        left = self._set_snapped("OffsetX", region.left, across - width)
        top = self._set_snapped("OffsetY", region.top, down - height)
        return Region(left, top, width, height, binning)

    def set_exposure(self, seconds: float) -> float:
        node = self.required(*EXPOSURE_FEATURES)
        if node.Node.Name == "ExposureTimeRaw":
            base = self.writable("ExposureTimeBaseAbs")
            unit_s = 1e-6 * (1.0 if base is None else base.Value)
            return self._set_snapped("ExposureTimeRaw", seconds / unit_s) * unit_s
        step = node.Inc if node.HasInc() else None
        node.Value = snap(seconds * 1e6, node.Min, node.Max, step)
        return float(node.GetValue(False, True)) / 1e6  # not from the cache, which has our request

    def _start_region(self, binning: int) -> int:
        """With the offsets at their least, every size fits. Returns the binning taken."""
        for name in ("OffsetX", "OffsetY"):
            self._set_snapped(name, 0)
        names = ("BinningHorizontal", "BinningVertical")
        if any(self.writable(name) is None for name in names):
            return 1
        binning = min(binning, *(self.required(name).Max for name in names))
        across, down = (self._set_snapped(name, binning) for name in names)
        if across != down:
            raise HardwareError(f"it cannot bin {binning} by {binning}: choose another binning")
        return across

    def _set_snapped(self, name: str, value: float, most: float = np.inf) -> int:
        node = self.required(name)
        node.Value = int(snap(value, node.Min, min(node.Max, most), node.Inc))
        return int(node.Value)


def snap(value: float, least: float, most: float, step: float | None) -> float:
    """The nearest value within the limits that lies a whole number of steps above `least`."""
    value = min(max(value, least), most)
    if not step:
        return value
    steps = min(round((value - least) / step), int((most - least) / step + 1e-9))
    return min(least + steps * step, most)


def first_sentence(error: Exception) -> str:
    """pylon ends its messages with the C++ source line that threw them."""
    return " ".join(str(error).split(" : ")[0].split()).rstrip(".") or type(error).__name__
