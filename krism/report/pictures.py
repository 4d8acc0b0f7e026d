"""Arrays as small PNG pictures."""

import base64
import io
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Positive is red and negative is blue, as in the paper.
RED, BLUE = "#c8322b", "#1f5fbf"


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def figure_picture(figure: "Figure") -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return data_uri(buffer.getvalue())


def colour_picture(rgb: np.ndarray, longest_px: int) -> str:
    image = Image.fromarray(np.round(255 * rgb).astype(np.uint8))
    image.thumbnail((longest_px, longest_px), Image.Resampling.BOX)
    return _encode(image)


def signed_picture(values: np.ndarray, longest_px: int) -> str:
    """White at zero, and red and blue on either side."""
    image = Image.fromarray(np.nan_to_num(values).astype(np.float32))
    image.thumbnail((longest_px, longest_px), Image.Resampling.BOX)
    small = np.asarray(image)
    levels = np.round(127 + 127 * np.clip(small / signed_reach(small), -1, 1)).astype(np.uint8)
    picture = Image.fromarray(levels)
    picture.putpalette(np.round(255 * signed_palette()).astype(np.uint8).tobytes())
    return _encode(picture)


def signed_reach(values: np.ndarray) -> float:
    """The size that gets the full colour. A few outliers must not bleach the rest."""
    sizes = np.abs(values)
    return float(max(np.percentile(sizes, 99.5), sizes.max() / 20)) or 1.0


@cache
def signed_palette() -> np.ndarray:
    """(255, 3) in 0..1, from blue through white to red."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in (BLUE, "#ffffff", RED)]) / 255
    return np.stack([np.interp(np.linspace(0, 2, 255), [0, 1, 2], c) for c in stops.T], axis=1)


def _encode(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return data_uri(buffer.getvalue())
