"""Drawing that the views share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

_LONGEST_SIDE_PX = 720


def show_picture(axes: Axes, values: np.ndarray, title: str, **options: Any) -> None:
    """Replace the picture. Reusing the axes keeps this quick, and keeps the user's zoom."""
    rows, columns = values.shape[:2]
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    step = -(-max(rows, columns) // _LONGEST_SIDE_PX)
    shown = values[::step, ::step]
    if axes.images and tuple(axes.images[0].get_extent()) == extent:
        axes.images[0].set_data(shown)
        axes.images[0].set_clim(options.get("vmin"), options.get("vmax"))
    else:
        axes.clear()
        options.setdefault("cmap", "gray")
        axes.imshow(shown, extent=extent, **options)
        axes.set(xticks=[], yticks=[])
    axes.set_title(title, size=11, parse_math=False)


def show_note(axes: Axes, note: str) -> None:
    axes.clear()
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, note, ha="center", va="center", color="0.4", parse_math=False)
