"""A result on one figure: its picture, a few spectra, and its singular values and vectors."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from krism.cube import LowRankCube, White
from krism.files.source import PathLike
from krism.report import figures
from krism.report.comparison import against_truth
from krism.report.pictures import BLUE, RED, lit_pixels, lit_points

_COMPONENTS = 6
_LETTERS = "ABCDE"
_MARGIN_PX = 3


def write_summary(
    path: PathLike,
    cube: LowRankCube,
    overwrite: bool = False,
    *,
    white: White = "auto",
    truth: LowRankCube | np.ndarray | None = None,
) -> Path:
    """Write one PNG with the picture, a few spectra, and the singular values and vectors.

    Args:
        path: The picture's file.
        cube: The result.
        overwrite: Replace a file of that name.
        white: What is to look white, as for `LowRankCube.rgb`. None keeps the lamp's colour.
        truth: The true scene, as for `against_truth`. It adds the true spectra and the PSNR.

    Returns:
        The picture's path.
    """
    figure = figures.new_figure(11, 6.6)
    top, bottom = figures.parts(figure, height_ratios=[1.15, 1])
    picture, spectra, values = top.subplots(1, 3, width_ratios=[1, 1.35, 0.8])
    rgb, lit = cube.rgb(white), lit_pixels(cube)
    is_balanced = not np.array_equal(cube.rgb_weights(white), cube.rgb_weights(None))
    figures.draw_picture(picture, rgb, "sRGB, white-balanced" if is_balanced else "sRGB")
    points = lit_points(rgb, lit, len(_LETTERS))
    title = "Spectra" if cube.error_images is None else "Spectra, with 95% intervals"
    nm, chosen = cube.wavelengths_nm, np.array([cube.spectrum(*point) for point in points])
    for letter, (row, column), spectrum in zip(_LETTERS, points, chosen, strict=False):
        label = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.5}
        picture.text(column, row, letter, ha="center", va="center", size=8, bbox=label)
        style = {"color": 0.75 * rgb[row, column], "label": letter}
        figures.draw_curve(spectra, nm, spectrum, figures.std_at(cube, row, column), **style)
        # A scene of one hue gives curves of one colour, so each is named where it stands apart.
        band = np.sort(np.abs(chosen - spectrum), axis=0)[:2].sum(axis=0).argmax()
        spectra.annotate(letter, (nm[band], spectrum[band]), (-6, 3), textcoords="offset points")
    if truth is not None:
        found = against_truth(cube, truth)
        title += f". PSNR {found.psnr_db:.1f} dB"
        for point in points:
            true = found.reference.spectrum(*point)
            style = {"color": "black", "ls": "--", "lw": 0.8}
            figures.draw_curve(spectra, found.wavelengths_nm, true, **style)
        spectra.lines[-1].set_label("true")
    figures.label_chart(spectra, title, cube.units)
    figures.draw_singular_values(values, cube.singular_values, color="0.2")
    title = "Singular values"
    if cube.component_snr_db is not None:
        title += f"\n{np.sum(cube.component_snr_db > 0)} of {cube.rank} above the noise"
    values.set_title(title, size=11)

    images, curves = bottom.subplots(2, _COMPONENTS, height_ratios=[2.2, 1])
    for k in range(min(cube.rank, _COMPONENTS)):
        figures.draw_signed_image(images[k], cube.images[k], f"Component {k + 1}")
        _draw_signed_spectrum(curves[k], nm, cube.spectra[k])
    for axes in (*images[cube.rank :], *curves[cube.rank :]):
        axes.set_axis_off()
    _enlarge(lit, picture, *images)
    provenance = str(cube.attributes()["provenance"])
    return figures.write_figure(path, figure, overwrite, provenance=provenance)


def _draw_signed_spectrum(axes: Axes, wavelengths_nm: np.ndarray, spectrum: np.ndarray) -> None:
    for part, colour in ((np.maximum, RED), (np.minimum, BLUE)):
        axes.fill_between(wavelengths_nm, part(spectrum, 0), color=colour, lw=0)
    axes.set_yticks([])
    axes.margins(x=0)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right", "left"]].set_visible(False)


def _enlarge(lit: np.ndarray, picture: Axes, *images: Axes) -> None:
    """A scene that is a stamp on black fills its pictures, and the first says where it lies."""
    rows, columns = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
    if not lit.any() or np.ptp(rows) * np.ptp(columns) > lit.size / 4:
        return
    for axes in (picture, *images):
        axes.set_xlim(max(columns[0] - _MARGIN_PX, 0), min(columns[-1] + _MARGIN_PX, lit.shape[1]))
        axes.set_ylim(min(rows[-1] + _MARGIN_PX, lit.shape[0]), max(rows[0] - _MARGIN_PX, 0))
    picture.set(xticks=columns[[0, -1]], yticks=rows[[0, -1]], xlabel="The lit part of the field")
