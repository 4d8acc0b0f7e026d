"""Arrays as the pages' pictures, maps and small charts."""

import base64
import io
import math
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from PIL import Image
from scipy import ndimage

from krism.cube import LowRankCube
from krism.cube.maps import pixel_power

# Positive is red and negative is blue, as in the paper.
RED, BLUE = "#c8322b", "#1f5fbf"
SIGNED = LinearSegmentedColormap.from_list("signed", (BLUE, "white", RED), 255)
# Dark to bright, with a lightness that rises all the way.
_HEATS = ("#0a0c30", "#60227a", "#cc424e", "#f8a030", "#fffac8")
HEAT = LinearSegmentedColormap.from_list("heat", _HEATS).with_extremes(bad="#808080")

_MAP_PX = 600
_FLAG_COLOUR = (1.0, 0.0, 1.0)
_MOST_POINTS = 400
# A pixel is lit if it has this share of the brightness of a typical well-measured one.
_LIT_SHARE = 0.05
_WELL_MEASURED = 0.5


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def colour_picture(rgb: np.ndarray, longest_px: int) -> str:
    image = Image.fromarray(np.round(255 * rgb).astype(np.uint8))
    image.thumbnail((longest_px, longest_px), Image.Resampling.BOX)
    return _encode(image)


def signed_picture(values: np.ndarray, longest_px: int) -> str:
    """White at zero, and red and blue on either side."""
    image = Image.fromarray(np.nan_to_num(values).astype(np.float32))
    image.thumbnail((longest_px, longest_px), Image.Resampling.BOX)
    small = np.asarray(image)
    levels = np.round(127 + 127 * np.clip(small / reach_of(small), -1, 1)).astype(np.uint8)
    picture = Image.fromarray(levels)
    picture.putpalette(np.round(255 * SIGNED(range(255))[:, :3]).astype(np.uint8).tobytes())
    return _encode(picture)


def reach_of(values: np.ndarray) -> float:
    """The size that gets the full colour. A few outliers must not bleach or darken the rest."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(max(np.percentile(sizes, 99.5), sizes.max() / 20)) if sizes.any() else 1.0


@dataclass(frozen=True)
class HeatMap:
    """One number for each pixel, from zero up. NaN is grey.

    Attributes:
        values: The numbers.
        top: The value from which the colour is the brightest.
        largest: The largest value, which may be far above `top`.
        row: Its row.
        column: Its column.
    """

    values: np.ndarray
    top: float
    largest: float
    row: int
    column: int
    gradient = ", ".join(_HEATS)

    @classmethod
    def of(cls, values: np.ndarray) -> "HeatMap":
        known = np.where(np.isfinite(values), values, 0)
        row, column = map(int, np.unravel_index(known.argmax(), known.shape))
        return cls(values, reach_of(values), float(known[row, column]), row, column)

    @property
    def picture(self) -> str:
        return colour_picture(HEAT(self.values / self.top)[..., :3], _MAP_PX)


def flagged_picture(rgb: np.ndarray, flags: np.ndarray) -> str:
    """The scene in grey, with flagged pixels in their colour and a line around them."""
    reach = 2 * max(1, max(flags.shape) // 200) + 1
    picture = np.repeat(0.7 * rgb.mean(axis=2, keepdims=True), 3, axis=2)
    picture[ndimage.maximum_filter(flags, reach)] = _FLAG_COLOUR
    picture[flags] = rgb[flags]
    return colour_picture(picture, _MAP_PX)


def lit_pixels(cube: LowRankCube) -> np.ndarray:
    """True where the scene is not black. Neither glints nor a wide black field set the level."""
    levels = np.sqrt(pixel_power(cube.images, cube.weighted_spectra))
    if cube.error_images is None:
        return levels > _LIT_SHARE * reach_of(levels)
    sure = levels[cube.relative_error() < _WELL_MEASURED]
    return levels > (_LIT_SHARE * np.median(sure) if sure.size else 0)


def lit_points(rgb: np.ndarray, lit: np.ndarray, count: int) -> list[tuple[int, int]]:
    """Lit pixels in even patches, whose colours are far from each other and from grey."""
    window = (max(3, round(math.sqrt(lit.sum()) / 24)),) * 2
    # With black beyond it, the picture's border is uneven, as any other edge is.
    mean, square = (ndimage.uniform_filter(v, (*window, 1), mode="constant") for v in (rgb, rgb**2))
    spread = np.abs(square - mean**2)
    # The halo that blur spreads over black has some light, but is no part of the scene.
    seen = lit & (mean.max(axis=2) >= mean[lit].max(initial=0) / 4)
    penalty = np.where(seen, 2 * np.sqrt(spread.sum(axis=2)), np.inf)
    # Hue tells spectra apart better than brightness does.
    mean -= 0.75 * mean.mean(axis=2, keepdims=True)
    distance = np.linalg.norm(mean, axis=2)
    points: list[tuple[int, int]] = []
    for _ in range(count):
        row, column = np.unravel_index(np.argmax(distance - penalty), distance.shape)
        points.append((int(row), int(column)))
        distance = np.minimum(distance, np.linalg.norm(mean - mean[row, column], axis=2))
    return list(dict.fromkeys(points))


@dataclass(frozen=True)
class SignedCurve:
    """Polygons in a box of 1000 by 100, and the height of zero in it."""

    positive: str
    negative: str
    zero: float


def signed_curve(values: np.ndarray) -> SignedCurve:
    values = np.nan_to_num(values)
    if len(values) > _MOST_POINTS:
        # Keep each stretch's extreme, so that a narrow line stays visible.
        stretches = np.array_split(values, _MOST_POINTS)
        values = np.array([stretch[np.abs(stretch).argmax()] for stretch in stretches])
    top, bottom = max(values.max(), 0), min(values.min(), 0)
    scale = 96 / (top - bottom) if top > bottom else 0
    zero = 2 + top * scale if scale else 98
    x = np.linspace(0, 1000, len(values))

    def polygon(part: np.ndarray) -> str:
        outline = " ".join(f"{a:.0f},{zero - b * scale:.1f}" for a, b in zip(x, part, strict=True))
        return f"0,{zero:.1f} {outline} 1000,{zero:.1f}"

    return SignedCurve(polygon(np.maximum(values, 0)), polygon(np.minimum(values, 0)), zero)


def _encode(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return data_uri(buffer.getvalue())
