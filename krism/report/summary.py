"""A result on one figure: its picture, a few spectra, and its singular values and vectors."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krism.cube.factors import Factors, White
from krism.files.atomic import drafts_of
from krism.files.source import PathLike
from krism.report.pictures import BLUE, RED, signed_palette, signed_reach

_COMPONENTS = 6
_POINTS = 5


def write_summary(
    path: PathLike, cube: Factors, overwrite: bool = False, *, white: White = "auto"
) -> Path:
    """Write one PNG with the picture, a few spectra, and the singular values and vectors.

    Args:
        path: The picture's file.
        cube: The result.
        overwrite: Replace a file of that name.
        white: What is to look white, as for `LowRankCube.rgb`. None keeps the lamp's colour.

    Returns:
        The picture's path.
    """
    notes = {"provenance": str(cube.attributes()["provenance"])}
    with drafts_of(Path(path), overwrite=overwrite) as (draft,):
        _summary_figure(cube, white).savefig(draft, format="png", dpi=100, metadata=notes)
    return Path(path).expanduser()


def _summary_figure(cube: Factors, white: White) -> Figure:
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[1.15, 1])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    picture, spectra, values = top.subplots(1, 3, width_ratios=[1, 1.35, 0.8])
    rgb = cube.rgb(white)
    picture.imshow(rgb)
    picture.set(title="sRGB" if white is None else "sRGB, white-balanced", xticks=[], yticks=[])
    has_errors = cube.error_images is not None
    for letter, (row, column) in zip("ABCDE", _distinct_points(rgb), strict=False):
        colour = 0.75 * rgb[row, column]
        label = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.5}
        picture.text(column, row, letter, ha="center", va="center", size=8, bbox=label)
        nm, spectrum = cube.wavelengths_nm, cube.spectrum(row, column)
        spectra.plot(nm, spectrum, color=colour, label=letter)
        if has_errors:
            reach = 1.96 * cube.spectrum_std(row, column)
            spectra.fill_between(
                nm, spectrum - reach, spectrum + reach, color=colour, alpha=0.25, lw=0
            )
    spectra.set(
        title="Spectra, with 95% intervals" if has_errors else "Spectra", xlabel="Wavelength (nm)"
    )
    spectra.set_ylabel(cube.units, parse_math=False)
    spectra.margins(x=0)
    spectra.set_ylim(top=1.12 * spectra.get_ylim()[1])
    spectra.legend(
        loc="upper center", frameon=False, ncols=_POINTS, columnspacing=1, handlelength=1.2
    )
    spectra.spines[["top", "right"]].set_visible(False)
    _draw_singular_values(values, cube.singular_values)
    columns = bottom.subplots(2, _COMPONENTS, height_ratios=[2.2, 1]).T
    for index, (image, spectrum) in enumerate(columns):
        if index < cube.rank:
            _draw_component(image, spectrum, cube, index)
        else:
            image.set_axis_off()
            spectrum.set_axis_off()
    return figure


def _draw_singular_values(axes: Axes, singular_values: np.ndarray) -> None:
    shown = singular_values[singular_values > 0]
    axes.plot(np.arange(1, len(shown) + 1), shown, "o-", color="0.2", markersize=4)
    axes.set(title="Singular values", xlabel="Component", yscale="log" if shown.size else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)


def _draw_component(image: Axes, spectrum: Axes, cube: Factors, index: int) -> None:
    reach = signed_reach(cube.images[index])
    image.imshow(cube.images[index], cmap=ListedColormap(signed_palette()), vmin=-reach, vmax=reach)
    image.set(xticks=[], yticks=[])
    image.set_title(f"Component {index + 1}", size=10)
    for part, colour in ((np.maximum, RED), (np.minimum, BLUE)):
        spectrum.fill_between(cube.wavelengths_nm, part(cube.spectra[index], 0), color=colour, lw=0)
    spectrum.set_yticks([])
    spectrum.margins(x=0)
    spectrum.tick_params(labelsize=8)
    spectrum.spines[["top", "right", "left"]].set_visible(False)


def _distinct_points(rgb: np.ndarray) -> list[tuple[int, int]]:
    """Pixels in even patches, whose colours are far from each other and from black."""
    from scipy.ndimage import uniform_filter

    window = (max(3, min(rgb.shape[:2]) // 24),) * 2 + (1,)
    mean = uniform_filter(rgb, window)
    unevenness = np.sqrt(np.abs(uniform_filter(rgb**2, window) - mean**2).sum(axis=2))
    # Hue tells spectra apart better than brightness does.
    mean -= 0.75 * mean.mean(axis=2, keepdims=True)
    distance = np.linalg.norm(mean, axis=2)
    points: list[tuple[int, int]] = []
    for _ in range(_POINTS):
        row, column = np.unravel_index(np.argmax(distance - 2 * unevenness), distance.shape)
        points.append((int(row), int(column)))
        distance = np.minimum(distance, np.linalg.norm(mean - mean[row, column], axis=2))
    return list(dict.fromkeys(points))
