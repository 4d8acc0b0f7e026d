"""What the drivers of cameras, and those of panels, have in common."""

from dataclasses import replace

import numpy as np

from krism.errors import HardwareError, InputError
from krism_devices.drivers.protocols import Region


def right_justified(pixels: np.ndarray, bits: int, left_justified: bool) -> np.ndarray:
    """A frame as uint16 counts below 2 ** `bits`, from `pixels` that may hold them at the top."""
    counts = pixels.astype(np.uint16, copy=False)
    if left_justified:
        return counts >> (16 - bits)
    if int(counts.max()) >= 2**bits:
        raise HardwareError(
            f"it sent counts above {2**bits - 1}: correct bits, or set left_justified = true"
        )
    return counts


def centred(
    region: Region, sensor_size: tuple[int, int], left: int | None, top: int | None
) -> Region:
    """`region` at the centre of a sensor of (width, height), or at `left` and `top` where given."""
    across, down = (pixels // region.binning for pixels in sensor_size)
    return replace(
        region,
        left=(across - region.width) // 2 if left is None else left,
        top=(down - region.height) // 2 if top is None else top,
    )


def require_levels(levels: np.ndarray, shape: tuple[int, int], panel: str) -> np.ndarray:
    """`levels` as an array, if they are uint8 of this `shape`. `panel` names it in the error."""
    levels = np.asarray(levels)
    if levels.shape != shape or levels.dtype != np.uint8:
        raise InputError(
            f"{panel}: cannot show {levels.dtype} levels of shape {levels.shape}: "
            f"give uint8 of shape {shape}"
        )
    return levels
