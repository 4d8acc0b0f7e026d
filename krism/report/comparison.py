"""The page that compares two results."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from krism.colourimetry import encode_srgb
from krism.cube.difference import CubeComparison, compare_cubes
from krism.cube.factors import Factors
from krism.files.atomic import check_writable
from krism.files.source import PathLike
from krism.report.details import heading_and_details
from krism.report.maps import heat_map
from krism.report.page import render, write_page
from krism.report.pictures import BLUE, RED, colour_picture, figure_picture


def write_comparison(
    path: PathLike,
    cube: Factors,
    reference: Factors,
    overwrite: bool = False,
    *,
    names: Sequence[str] = ("", ""),
) -> Path:
    """Write one HTML page that shows how two cubes of the same pixels differ.

    Args:
        path: The page's file.
        cube: The result to judge.
        reference: The result to judge it against.
        overwrite: Replace a file of that name.
        names: What to call the two. By default each one's sample, or its run's uid.

    Returns:
        The page's path.
    """
    check_writable(path, overwrite)
    found = compare_cubes(cube, reference)
    headings = [heading_and_details(one.provenance) for one in (cube, reference)]
    titles = [n or h["sample"] or h["uid"][:8] for n, h in zip(names, headings, strict=True)]
    ours, theirs = (
        {"sample": h["sample"], "notes": h["notes"], **dict(h["details"])} for h in headings
    )
    differences = [(key, ours.get(key, ""), theirs.get(key, "")) for key in ours | theirs]
    # One balance and one exposure for both, so that what looks different is different.
    weights = found.reference.rgb_weights("auto")
    pictures = encode_srgb(np.stack([c.linear_rgb(weights) for c in (found.cube, found.reference)]))
    page = render(
        "comparison.html",
        found=found,
        titles=titles,
        pictures=[colour_picture(picture, 800) for picture in pictures],
        difference=heat_map(found.rms_difference),
        angle=heat_map(found.angle_deg),
        curves=figure_picture(_curves(found)),
        differences=[row for row in differences if row[1] != row[2]],
        warnings=[
            f"{n}: {w}" for n, c in zip("AB", (cube, reference), strict=True) for w in c.warnings
        ],
        **heading_and_details({"sample": " against ".join(titles) if all(titles) else ""}),
    )
    return write_page(path, page, overwrite)


def _curves(found: CubeComparison) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    means, errors = figure.subplots(1, 2)
    nm = found.wavelengths_nm
    means.plot(nm, found.cube.mean_spectrum(), color=RED, label="A")
    means.plot(nm, found.reference.mean_spectrum(), "--", color=BLUE, label="B")
    errors.plot(nm, found.band_rms_difference, color="0.15", label="found")
    if all(one.error_images is not None for one in (found.cube, found.reference)):
        expected = np.sqrt(_band_variance(found.cube) + _band_variance(found.reference))
        errors.plot(nm, expected, ":", color="0.4", label="from the two error bars alone")
    for axes, title in ((means, "Mean spectra"), (errors, "RMS difference in each band")):
        axes.set(title=title, xlabel="Wavelength (nm)", ylim=(min(0, axes.dataLim.y0), None))
        axes.set_ylabel(found.reference.units[:60], parse_math=False)
        axes.margins(x=0)
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _band_variance(cube: Factors) -> np.ndarray:
    images, spectra = cube.error_factors()
    return images.mean(axis=(1, 2)) @ spectra
