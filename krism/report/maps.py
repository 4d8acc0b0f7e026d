"""Pictures of one number for each pixel."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageFilter

from krism.report.pictures import colour_picture

_LONGEST_PX = 600
# Dark to bright, with a lightness that rises all the way.
_SCALE = np.array([(10, 12, 48), (96, 34, 122), (204, 66, 78), (248, 160, 48), (255, 250, 200)])
_FLAG_COLOUR = (1.0, 0.0, 1.0)


@dataclass(frozen=True)
class HeatMap:
    """top: the value of the brightest colour. gradient: the colours, for a CSS gradient."""

    picture: str
    top: float
    gradient: str


def heat_map(values: np.ndarray) -> HeatMap:
    """From zero up. A few outliers do not darken the rest."""
    values = np.nan_to_num(values)
    top = float(max(np.percentile(values, 99.5), values.max() / 20))
    stops = np.linspace(0, top or 1, len(_SCALE))
    rgb = np.stack([np.interp(values, stops, channel / 255) for channel in _SCALE.T], axis=-1)
    gradient = ", ".join(f"#{bytes(colour).hex()}" for colour in _SCALE.tolist())
    return HeatMap(colour_picture(rgb, _LONGEST_PX), top, gradient)


def flagged_picture(rgb: np.ndarray, flags: np.ndarray) -> str:
    """The scene in grey, with flagged pixels in their colour and a line around them."""
    reach = 2 * max(1, max(flags.shape) // 200) + 1
    near = np.asarray(
        Image.fromarray(255 * flags.astype(np.uint8)).filter(ImageFilter.MaxFilter(reach))
    )
    picture = np.repeat(0.7 * rgb.mean(axis=2, keepdims=True), 3, axis=2)
    picture[near > 0] = _FLAG_COLOUR
    picture[flags] = rgb[flags]
    return colour_picture(picture, _LONGEST_PX)
