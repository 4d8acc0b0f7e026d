"""What the Matplotlib figures share: spectra on an honest axis, maps, and singular vectors."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase, SubFigure
from matplotlib.ticker import MaxNLocator

from krism.cube import LowRankCube
from krism.files.atomic import drafts_of
from krism.files.source import PathLike
from krism.report.page import brief
from krism.report.pictures import HEAT, SIGNED, HeatMap, data_uri, reach_of

DEVIATIONS = 1.96
"""The half width of a 95% interval."""

# A band is noisy if its deviation is this many times the upper quartile. explorer.js agrees.
_NOISY = 4.0


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def parts(figure: FigureBase, **ratios: Any) -> list[SubFigure]:
    """Parts with layouts of their own, by `height_ratios` or `width_ratios`."""
    rows, columns = (len(ratios.get(key, [1])) for key in ("height_ratios", "width_ratios"))
    grid = figure.add_gridspec(rows, columns, **ratios)
    return [figure.add_subfigure(grid[index]) for index in range(rows * columns)]


def figure_picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return data_uri(buffer.getvalue())


def write_figure(path: PathLike, figure: Figure, overwrite: bool, **notes: str) -> Path:
    with drafts_of(path, overwrite=overwrite) as (draft,):
        figure.savefig(draft, format="png", dpi=100, metadata=notes)
    return Path(path).expanduser()


def draw_curve(
    axes: Axes, x: np.ndarray, values: np.ndarray, std: np.ndarray | None = None, **style: Any
) -> None:
    """A curve with its 95% interval. A few noisy bands run off the chart, and do not scale it."""
    (line,) = axes.plot(x, values, scaley=False, **style)
    fitted = values
    if std is not None:
        reach = DEVIATIONS * std
        low, high = values - reach, values + reach
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.22, lw=0)
        quiet = std <= _NOISY * np.nanpercentile(std, 75)
        fitted = np.concatenate([low[quiet], high[quiet], values[np.abs(values) > reach]])
    before = (0.0, 0.0) if axes.get_autoscaley_on() else axes.get_ylim()
    low, high = np.nanmin([*1.05 * fitted, before[0]]), np.nanmax([*1.08 * fitted, before[1]])
    axes.set_ylim(low, high if high > low else 1)


def std_at(cube: LowRankCube, row: int, column: int, radius_px: int = 0) -> np.ndarray | None:
    """A spectrum's deviation, for `draw_curve`, if the cube has error bars."""
    return None if cube.error_images is None else cube.spectrum_std(row, column, radius_px)


def label_chart(axes: Axes, title: str, units: str, x: str = "Wavelength (nm)") -> None:
    """Name a chart and its axes, and say so if a curve leaves it."""
    low, high = axes.get_ylim()
    drawn = np.hstack([[0], *(line.get_ydata() for line in axes.lines)])
    if beyond := [brief(y) for y in (np.nanmin(drawn), np.nanmax(drawn)) if not low <= y <= high]:
        x += f"\nOff the chart, a curve reaches {' and '.join(beyond)}"
    axes.set_title(title, size=11, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(units[:60], parse_math=False)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=9, handlelength=1.5)


def draw_picture(axes: Axes, rgb: np.ndarray, title: str) -> None:
    axes.imshow(rgb)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title[:40], size=11, parse_math=False)


def draw_map(axes: Axes, heat: HeatMap, title: str, units: str) -> None:
    """The map with its scale, and a ring at its largest value."""
    image = axes.imshow(heat.values, cmap=HEAT, vmin=0, vmax=heat.top)
    ring(axes, heat.row, heat.column)
    axes.set(xticks=[], yticks=[])
    place = f"{brief(heat.largest)} at row {heat.row}, column {heat.column}"
    axes.set_title(f"{title}\nlargest {place}", size=10)
    extend = "max" if heat.largest > heat.top else "neither"
    scale = axes.figure.colorbar(image, ax=axes, extend=extend, shrink=0.85)
    scale.set_label(units[:40], parse_math=False)


def ring(axes: Axes, row: int, column: int) -> None:
    for colour, width in (("black", 3.0), ("white", 1.4)):
        axes.plot(column, row, "o", ms=12, mfc="none", mec=colour, mew=width, clip_on=False)


def draw_singular_values(axes: Axes, singular_values: np.ndarray, **style: Any) -> None:
    shown = singular_values[singular_values > 0]
    axes.plot(np.arange(1, len(shown) + 1), shown, **{"marker": "o", "markersize": 4, **style})
    axes.set(xlabel="Component", yscale="log" if shown.size else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)


def draw_signed_image(axes: Axes, image: np.ndarray, title: str = "") -> None:
    reach = reach_of(image)
    axes.imshow(image, cmap=SIGNED, vmin=-reach, vmax=reach)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, size=10)
