"""The subset of areaDetector's PVs that ophyd's stock camera and image plugin need."""

import math
from typing import Any

from caproto import ChannelType
from caproto.server import PVGroup, pvproperty

from krism.errors import InputError
from krism_devices.iocs.part import enum_pv, text_pv

CAMERA_PORT = "CAM"
SWITCH = ("Disable", "Enable")
DATA_TYPES = (
    *("Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"),
    *("Float32", "Float64"),
)
COLOR_MODES = ("Mono", "Bayer", "RGB1", "RGB2", "RGB3", "YUV444", "YUV422", "YUV421")
DETECTOR_STATES = (
    *("Idle", "Acquire", "Readout", "Correct", "Saving", "Aborting", "Error", "Waiting"),
    *("Initializing", "Disconnected", "Aborted"),
)
# Settings that exist for clients' sake, and that this camera cannot change.
FIXED = {
    "trigger_mode",
    "num_exposures",
    "gain",
    "data_type",
    "color_mode",
    "array_port",
}


def _options(value: Any, choices: tuple[str, ...]) -> dict[str, Any]:
    if choices:
        return {"value": value, "dtype": ChannelType.ENUM, "enum_strings": choices}
    if isinstance(value, str):
        return {"value": value, "dtype": ChannelType.STRING}
    return {"value": value, "precision": 6} if isinstance(value, float) else {"value": value}


def _readback(name: str, value: Any, choices: tuple[str, ...] = ()) -> Any:
    return pvproperty(name=f"{name}_RBV", read_only=True, **_options(value, choices))


def _setting(name: str, value: Any, choices: tuple[str, ...] = ()) -> tuple[Any, Any]:
    setpoint = pvproperty(name=name, put=_put_setting, **_options(value, choices))
    return setpoint, _readback(name, value, choices)


async def _put_setting(group: "AreaDetectorPVs", channel: Any, value: Any) -> Any:
    # A client puts an enum by its index or by its name.
    if choices := getattr(channel, "enum_strings", ()):
        value = choices[choices.index(value) if isinstance(value, str) else value]
    await group.apply(channel.pvspec.attr, value)
    return value


class AreaDetectorPVs(PVGroup):
    """The PVs, with no camera behind them. A subclass acts on them in `apply`."""

    acquire = enum_pv("cam1:Acquire", ("Done", "Acquire"), put=_put_setting)
    acquire_rbv = _readback("cam1:Acquire", "Done", ("Done", "Acquiring"))
    acquire_time, acquire_time_rbv = _setting("cam1:AcquireTime", 0.01)
    acquire_period, acquire_period_rbv = _setting("cam1:AcquirePeriod", 0.0)
    gain, gain_rbv = _setting("cam1:Gain", 0.0)
    image_mode, image_mode_rbv = _setting(
        "cam1:ImageMode", "Single", ("Single", "Multiple", "Continuous")
    )
    trigger_mode, trigger_mode_rbv = _setting(
        "cam1:TriggerMode", "Internal", ("Internal", "External")
    )
    num_images, num_images_rbv = _setting("cam1:NumImages", 1)
    num_exposures, num_exposures_rbv = _setting("cam1:NumExposures", 1)
    array_counter, array_counter_rbv = _setting("cam1:ArrayCounter", 0)
    array_callbacks, array_callbacks_rbv = _setting("cam1:ArrayCallbacks", "Enable", SWITCH)
    min_x, min_x_rbv = _setting("cam1:MinX", 0)
    min_y, min_y_rbv = _setting("cam1:MinY", 0)
    size_x, size_x_rbv = _setting("cam1:SizeX", 0)
    size_y, size_y_rbv = _setting("cam1:SizeY", 0)
    bin_x, bin_x_rbv = _setting("cam1:BinX", 1)
    bin_y, bin_y_rbv = _setting("cam1:BinY", 1)
    data_type, data_type_rbv = _setting("cam1:DataType", "UInt16", DATA_TYPES)
    color_mode, color_mode_rbv = _setting("cam1:ColorMode", "Mono", COLOR_MODES)
    num_images_counter = _readback("cam1:NumImagesCounter", 0)
    max_size_x = _readback("cam1:MaxSizeX", 0)
    max_size_y = _readback("cam1:MaxSizeY", 0)
    array_size_x = _readback("cam1:ArraySizeX", 0)
    array_size_y = _readback("cam1:ArraySizeY", 0)
    array_size_z = _readback("cam1:ArraySizeZ", 0)
    array_bytes = _readback("cam1:ArraySize", 0)
    detector_state = _readback("cam1:DetectorState", "Idle", DETECTOR_STATES)
    manufacturer = _readback("cam1:Manufacturer", "")
    model = _readback("cam1:Model", "")
    serial_number = _readback("cam1:SerialNumber", "")
    camera_port = _readback("cam1:PortName", CAMERA_PORT)
    status_message = text_pv("cam1:StatusMessage_RBV", "Why the last acquisition failed")

    width = _readback("image1:ArraySize0", 0)
    height = _readback("image1:ArraySize1", 0)
    depth = _readback("image1:ArraySize2", 0)
    dimensions = _readback("image1:NDimensions", 2)
    image_counter, image_counter_rbv = _setting("image1:ArrayCounter", 0)
    unique_id = _readback("image1:UniqueId", 0)
    time_stamp = _readback("image1:TimeStamp", 0.0)
    image_data_type = _readback("image1:DataType", "UInt16", DATA_TYPES)
    image_color_mode = _readback("image1:ColorMode", "Mono", COLOR_MODES)
    enable_callbacks, enable_callbacks_rbv = _setting("image1:EnableCallbacks", "Enable", SWITCH)
    blocking, blocking_rbv = _setting("image1:BlockingCallbacks", "Yes", ("No", "Yes"))
    array_port, array_port_rbv = _setting("image1:NDArrayPort", CAMERA_PORT)
    plugin_type = _readback("image1:PluginType", "NDPluginStdArrays")
    image_port = _readback("image1:PortName", "IMAGE1")

    async def apply(self, name: str, value: Any) -> None:
        """Take a setting that needs no hardware."""
        readback = getattr(self, f"{name}_rbv")
        if name in FIXED and value != readback.value:
            raise InputError(f"{name} is fixed at {readback.value}")
        if name == "num_images" and value < 1:
            raise InputError("num_images must be at least 1")
        if name == "acquire_period" and not 0 <= value < math.inf:
            raise InputError("acquire_period must be 0 or more seconds")
        await readback.write(value)
