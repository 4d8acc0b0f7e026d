"""A result against another, against the true scene, or at one spot against a spectrometer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from krism.colourimetry import encode_srgb
from krism.cube import LowRankCube
from krism.cube.comparison import Comparison, CubeComparison
from krism.errors import InputError
from krism.files.atomic import check_writable
from krism.files.source import PathLike
from krism.metrics import reconstruction_snr
from krism.report import figures
from krism.report.page import heading_and_details, render, write_page
from krism.report.pictures import BLUE, RED, HeatMap, colour_picture, lit_pixels

_STYLES: list[dict[str, Any]] = [
    {"color": RED, "label": "A"},
    {"color": BLUE, "ls": "--", "label": "B"},
]
_MOST_VECTORS = 6
# Of a dense cube's energy. A component below this is the rounding of single precision.
_LEAST_ENERGY = 1e-12
# One band's difference may be this many times the others' before it runs off the chart.
_TALLEST_BAND = 4.0


def write_comparison(
    path: PathLike,
    cube: LowRankCube,
    reference: LowRankCube,
    overwrite: bool = False,
    *,
    names: Sequence[str] = ("", ""),
) -> Path:
    """Show how two cubes of the same pixels differ, in their values and their singular vectors.

    Args:
        path: The file: a figure if it ends in .png, and otherwise one HTML page.
        cube: The result to judge.
        reference: The result to judge it against.
        overwrite: Replace a file of that name.
        names: What to call the two. By default each one's sample, or its run's uid.

    Returns:
        The file's path.
    """
    check_writable(path, overwrite)
    found = cube.compare(reference)
    change, vectors = Change.of(found), SingularVectors.of(found)
    headings = [heading_and_details(one.provenance) for one in (cube, reference)]
    titles = [n or h["sample"] or h["uid"][:8] for n, h in zip(names, headings, strict=True)]
    if _is_png(path):
        figure = figures.new_figure(14, 12.5)
        maps, spectra, singular = figures.parts(figure, height_ratios=[3, 3.4, 6])
        figure.suptitle(f"A against B: {found}")
        panels = maps.subplots(1, 4, width_ratios=[1, 1, 1.2, 1.2])
        for axes, rgb, letter, title in zip(panels, change.rgbs, "AB", titles, strict=False):
            figures.draw_picture(axes, rgb, f"{letter}: {title}".removesuffix(": "))
        figures.draw_map(panels[2], change.difference, "RMS difference", reference.units)
        figures.draw_map(panels[3], change.angle, "Spectral angle", "degrees")
        _draw_spectra(spectra, found, change.difference)
        vectors.draw(singular)
        return figures.write_figure(path, figure, overwrite)
    ours, theirs = (
        {"sample": h["sample"], "notes": h["notes"], **dict(h["details"])} for h in headings
    )
    differences = [(key, ours.get(key, ""), theirs.get(key, "")) for key in ours | theirs]
    _draw_spectra(curves := figures.new_figure(13, 3.6), found, change.difference)
    vectors.draw(side_by_side := figures.new_figure(13, 6))
    page = render(
        "comparison.html",
        {"sample": " against ".join(titles) if all(titles) else ""},
        found=found,
        change=change,
        vectors=vectors,
        titles=titles,
        curves=figures.figure_picture(curves),
        side_by_side=figures.figure_picture(side_by_side),
        differences=[row for row in differences if row[1] != row[2]],
        warnings=[*(f"A: {w}" for w in cube.warnings), *(f"B: {w}" for w in reference.warnings)],
    )
    return write_page(path, page, overwrite)


def write_spot_comparison(
    path: PathLike,
    cube: LowRankCube,
    found: Comparison,
    overwrite: bool = False,
    *,
    radius_px: int = 0,
) -> Path:
    """Show a spot's spectrum against a spectrometer's, and where the spot lies.

    Args:
        path: The file: a figure if it ends in .png, and otherwise one HTML page.
        cube: The result.
        found: What ``cube.compare(spectrum, row, column)`` gave.
        overwrite: Replace a file of that name.
        radius_px: The radius that it was given, for the error bars.

    Returns:
        The file's path.
    """
    figure = figures.new_figure(11, 4.2)
    picture, spectra = figure.subplots(1, 2, width_ratios=[1, 1.7])
    figures.draw_picture(picture, cube.rgb("auto"), f"Row {found.row}, column {found.column}")
    figures.ring(picture, found.row, found.column)
    nm, std = found.wavelengths_nm, figures.std_at(cube, found.row, found.column, radius_px)
    if std is not None:
        std = found.gain * std[np.isin(cube.wavelengths_nm, nm)]
    label = f"KRISM × {found.gain:.3g}"
    figures.draw_curve(spectra, nm, found.measured, std, color=RED, label=label)
    figures.draw_curve(spectra, nm, found.reference, color=BLUE, ls="--", label="reference")
    title = f"Spectral angle {found.sam_deg:.2f}°, PSNR {found.psnr_db:.1f} dB"
    figures.label_chart(spectra, title, "The reference's units")
    if _is_png(path):
        return figures.write_figure(path, figure, overwrite)
    curves = figures.figure_picture(figure)
    page = render("spot.html", cube.provenance, warnings=cube.warnings, found=found, curves=curves)
    return write_page(path, page, overwrite)


def against_truth(cube: LowRankCube, truth: LowRankCube | np.ndarray) -> CubeComparison:
    """A cube against the true scene, which is brought to the cube's units by one fitted gain.

    Args:
        cube: The result.
        truth: A cube of the same pixels, or an array of its shape, in any units.

    Returns:
        As `LowRankCube.compare` does, with `psnr_db` and with the scaled truth as `reference`.
    """
    if not isinstance(truth, LowRankCube):
        if np.shape(truth) != cube.shape:
            raise InputError(f"the true scene has the shape {np.shape(truth)}, not {cube.shape}")
        truth = factorised(np.asarray(truth), cube.wavelengths_nm)
    truth = replace(truth, units=cube.units)
    gain = abs(cube.compare(truth).gain) or 1.0
    return cube.compare(replace(truth, singular_values=truth.singular_values / gain))


def factorised(dense: np.ndarray, wavelengths_nm: np.ndarray, **details: Any) -> LowRankCube:
    """A dense cube, (rows, columns, bands), as factors. `details` are its other attributes."""
    energies, directions = np.linalg.eigh(sum(row.T @ row.astype(float) for row in dense))
    spectra = directions[:, energies >= _LEAST_ENERGY * energies.sum()][:, ::-1].T
    images = np.stack([spectra @ row.T for row in dense], axis=1)
    return LowRankCube.from_factors(images, spectra, wavelengths_nm, **details)


@dataclass(frozen=True)
class Change:
    """Two cubes' pictures, and the maps of their RMS difference and of their spectral angle."""

    rgbs: np.ndarray
    difference: HeatMap
    angle: HeatMap

    @classmethod
    def of(cls, found: CubeComparison) -> "Change":
        # One balance and one exposure for both, so that what looks different is different.
        pair, weights = (found.cube, found.reference), found.reference.rgb_weights("auto")
        rgbs = encode_srgb(np.stack([cube.linear_rgb(weights) for cube in pair]))
        # The angle between two spectra of noise is large, and means nothing.
        angle_deg = np.where(lit_pixels(found.reference), found.angle_deg, np.nan)
        return cls(rgbs, HeatMap.of(found.rms_difference), HeatMap.of(angle_deg))

    @property
    def pictures(self) -> list[str]:
        return [colour_picture(rgb, 800) for rgb in self.rgbs]


@dataclass(frozen=True)
class SingularVectors:
    """Two cubes' first singular vectors, judged as the paper does.

    Attributes:
        cube: One cube.
        reference: The other.
        spatial_deg: The angle between each pair of images.
        spectral_deg: That between each pair of spectra.
        values_snr_db: The reference's first singular values over their difference, in norm.
    """

    cube: LowRankCube
    reference: LowRankCube
    spatial_deg: list[float]
    spectral_deg: list[float]
    values_snr_db: float

    @classmethod
    def of(cls, found: CubeComparison) -> "SingularVectors":
        # On the shared bands, the stored factors may no longer be singular vectors.
        ours, theirs = (
            LowRankCube.from_factors(one.images, one.weighted_spectra, one.wavelengths_nm)
            for one in (found.cube, found.reference)
        )
        first = np.s_[: min(ours.rank, theirs.rank, _MOST_VECTORS)]
        cosines = (
            np.einsum("kyx,kyx->k", ours.images[first], theirs.images[first]),
            np.einsum("kb,kb->k", ours.spectra[first], theirs.spectra[first]),
        )
        spatial, spectral = np.degrees(np.arccos(np.abs(cosines).clip(max=1))).tolist()
        values = theirs.singular_values[first], ours.singular_values[first]
        return cls(ours, theirs, spatial, spectral, reconstruction_snr(*values) if spatial else 0.0)

    def draw(self, figure: FigureBase) -> None:
        left, right = figures.parts(figure, width_ratios=[1, 3.6])
        values, count = left.subplots(), len(self.spatial_deg)
        for cube, style in zip((self.cube, self.reference), _STYLES, strict=True):
            figures.draw_singular_values(values, cube.singular_values, **style)
        values.set_title(f"Singular values\nSNR {self.values_snr_db:.1f} dB", size=11)
        values.legend(frameon=False)
        ours, theirs, spectra = panels = right.subplots(3, _MOST_VECTORS)
        nm = self.cube.wavelengths_nm
        for k in range(count):
            # A singular vector's sign is free.
            sign = np.copysign(1, self.cube.spectra[k] @ self.reference.spectra[k])
            figures.draw_signed_image(ours[k], sign * self.cube.images[k], f"A, image {k + 1}")
            title = f"B: {self.spatial_deg[k]:.1f}° apart"
            figures.draw_signed_image(theirs[k], self.reference.images[k], title)
            spectra[k].plot(nm, sign * self.cube.spectra[k], color=RED)
            spectra[k].plot(nm, self.reference.spectra[k], "--", color=BLUE)
            spectra[k].set_yticks([])
            spectra[k].tick_params(labelsize=8)
            figures.label_chart(spectra[k], f"{self.spectral_deg[k]:.1f}° apart", "", "nm")
        for axes in panels[:, count:].flat:
            axes.set_axis_off()


def _draw_spectra(figure: FigureBase, found: CubeComparison, difference: HeatMap) -> None:
    worst, means, bands = figure.subplots(1, 3)
    nm, units, pair = found.wavelengths_nm, found.reference.units, (found.cube, found.reference)
    point = difference.row, difference.column
    for cube, style in zip(pair, _STYLES, strict=True):
        figures.draw_curve(worst, nm, cube.spectrum(*point), figures.std_at(cube, *point), **style)
        figures.draw_curve(means, nm, cube.mean_spectrum(), **style)
    figures.label_chart(worst, "Where they differ most: row {}, column {}".format(*point), units)
    figures.label_chart(means, "Mean spectra", units)
    figures.draw_curve(bands, nm, found.band_rms_difference, color="0.15", label="found")
    if all(cube.error_images is not None for cube in pair):
        factors = (cube.error_factors() for cube in pair)
        expected = np.sqrt(sum(images.mean(axis=(1, 2)) @ spectra for images, spectra in factors))
        label = "from the two error bars alone"
        figures.draw_curve(bands, nm, expected, color="0.4", ls=":", label=label)
    usual = max(np.percentile(line.get_ydata(), 90) for line in bands.lines)
    if 0 < _TALLEST_BAND * usual < bands.get_ylim()[1]:
        bands.set_ylim(0, 2 * usual)
    figures.label_chart(bands, "RMS difference in each band", units)


def _is_png(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".png"
