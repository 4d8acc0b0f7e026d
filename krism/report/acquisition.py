"""One result: its page, the same page in a notebook or a browser, and its card."""

import tempfile
import webbrowser
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from krism.cube import HeldOut, LowRankCube, White
from krism.files.atomic import check_writable
from krism.files.source import PathLike
from krism.methods.signed import combine
from krism.model.frames import FOR_CUBE, Frame
from krism.model.noise import unknown
from krism.report import figures, pictures
from krism.report.comparison import against_truth
from krism.report.explorer import render_explorer
from krism.report.page import in_notebook, render, write_page
from krism.report.pictures import BLUE, RED, HeatMap

_MOST_COMPONENTS = 12
_MOST_PRODUCTS = 32


def write_report(
    path: PathLike,
    cube: LowRankCube,
    frames: Iterable[Frame] = (),
    details: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    *,
    white: White = "auto",
    truth: LowRankCube | np.ndarray | None = None,
) -> Path:
    """Write one HTML page that needs no other file and no network.

    Args:
        path: The page's file.
        cube: The result.
        frames: The frames that made it, to show the iterations.
        details: Added to the cube's provenance. "sample" and "notes" head the page.
        overwrite: Replace a file of that name.
        white: The white balance with which the page opens, as for `LowRankCube.rgb`.
        truth: The true scene, as for `against_truth`. It adds the true spectra and the PSNR.

    Returns:
        The page's path.
    """
    check_writable(path, overwrite)
    return write_page(path, _page(cube, list(frames), details or {}, white, truth), overwrite)


def explore(cube: LowRankCube) -> Path | None:
    """Show a cube's page: in the cell of a notebook, and otherwise in the browser.

    Args:
        cube: The result.

    Returns:
        The temporary file that the browser was given, or None in a notebook.
    """
    page = _page(cube, [], {}, "auto", None)
    if in_notebook():
        from IPython.display import display

        # A frame keeps the page's script and style apart from the notebook's, and from its like.
        frame = (
            f'<iframe sandbox="allow-scripts allow-downloads" srcdoc="{escape(page)}" '
            'title="KRISM explorer" style="width: 100%; height: 860px; border: 0"></iframe>'
        )
        display({"text/html": frame, "text/plain": repr(cube)}, raw=True)
        return None
    path = write_page(Path(tempfile.mkdtemp(prefix="krism-")) / "cube.html", page, False)
    if not webbrowser.open(path.as_uri()):
        print(f"there is no browser here; the page is {path}")
    return path


def card(cube: LowRankCube) -> str:
    """A cube in a notebook: a few lines and a thumbnail, with no script or style sheet."""
    picture = pictures.colour_picture(cube.rgb("auto"), 220)
    return render("card.html", cube.provenance, cube=cube, picture=picture)


def _page(
    cube: LowRankCube,
    frames: list[Frame],
    details: Mapping[str, Any],
    white: White,
    truth: LowRankCube | np.ndarray | None,
) -> str:
    groups: dict[tuple[str, str, int], list[Frame]] = defaultdict(list)
    for frame in frames:
        groups[frame.product, frame.purpose, frame.group].append(frame)
    found = None if truth is None else against_truth(cube, truth)
    flags, chart = cube.unexplained, figures.new_figure(3.6, 2.6)
    figures.draw_singular_values(chart.subplots(), cube.singular_values, color="0.2")
    return render_explorer(
        "acquisition.html",
        [cube],
        white,
        truth=found.reference if found else None,
        provenance={**cube.provenance, **details},
        cube=cube,
        found=found,
        warnings=cube.warnings,
        rms=np.sqrt(np.sum(cube.singular_values**2) / np.prod(cube.shape)),
        exposure_s=cube.provenance.get("exposure_seconds")
        or sum(frame.exposure_s or 0 for frame in frames),
        errors=_errors(cube),
        flagged=None if flags is None else pictures.flagged_picture(cube.rgb(white), flags),
        check=cube.held_out and _check(cube.held_out),
        chart=figures.figure_picture(chart),
        components=[_component(cube, k) for k in range(min(cube.rank, _MOST_COMPONENTS))],
        products=_products(list(groups.values())),
        product_count=len(groups),
        frame_count=len(frames),
        extra_frames=Counter(frame.purpose for frame in frames if frame.purpose != FOR_CUBE),
    )


def _errors(cube: LowRankCube) -> dict[str, Any] | None:
    if cube.error_images is None or cube.error_spectra is None:
        return None
    relative, lit = cube.relative_error(), pictures.lit_pixels(cube)
    variance = np.tensordot(cube.error_spectra.mean(axis=1), cube.error_images, 1)
    return {
        "absolute": HeatMap.of(np.sqrt(variance)),
        "relative": HeatMap.of(np.where(lit, 100 * relative, np.nan)),
        "lit_share": lit.mean(),
        "typical": np.median(relative[lit]) if lit.any() else None,
        "typical_of_all": np.nanmedian(relative) if lit.any() else None,
    }


def _check(held_out: HeldOut) -> dict[str, Any] | None:
    """The held-out frame that the cube predicts worst, for its error bars."""
    std = np.hypot(held_out.measured_std, held_out.predicted_std)
    known = np.isfinite(std + held_out.measured + held_out.predicted)
    if not known.any():
        return None
    misses = held_out.measured - held_out.predicted
    missed, expected, light = (
        np.linalg.norm(np.where(known, values, 0), axis=1) + np.finfo(float).tiny
        for values in (misses, std, held_out.measured)
    )
    worst = int(np.argmax(missed / expected))
    measured, predicted, miss, std = (
        np.where(known, values, np.nan)[worst]
        for values in (held_out.measured, held_out.predicted, misses, std)
    )
    figure = figures.new_figure(12, 3.2)
    both, apart = figure.subplots(1, 2)
    samples, across = np.arange(len(miss)), "Sample of the rainbow"
    figures.draw_curve(both, samples, measured, color=RED, label="measured")
    figures.draw_curve(both, samples, predicted, color=BLUE, ls="--", label="predicted")
    figures.label_chart(both, "A held-out spectrum, as the camera saw it", "Light", across)
    figures.draw_curve(apart, samples, 0 * miss, std, color=BLUE, lw=0.5)
    figures.draw_curve(apart, samples, miss, color=RED)
    figures.label_chart(apart, "Measured less predicted, in its 95% interval", "Light", across)
    return {
        "picture": figures.figure_picture(figure),
        "frames": len(misses),
        "missed": missed[worst] / light[worst],
        "expected": expected[worst] / light[worst],
    }


def _component(cube: LowRankCube, index: int) -> dict[str, Any]:
    energy = np.sum(cube.singular_values**2)
    return {
        "image": pictures.signed_picture(cube.images[index], 280),
        "spectrum": pictures.signed_curve(cube.spectra[index]),
        "singular_value": cube.singular_values[index],
        "energy_percent": 100 * cube.singular_values[index] ** 2 / energy if energy else 0.0,
        "snr_db": None if cube.component_snr_db is None else cube.component_snr_db[index],
    }


def _products(groups: list[list[Frame]]) -> list[dict[str, Any]]:
    """Each signed product, or an even choice of them from a long run."""
    chosen = np.linspace(0, len(groups) - 1, min(len(groups), _MOST_PRODUCTS)).round().astype(int)
    return [{"number": index + 1, **_product(groups[index])} for index in chosen]


def _product(frames: list[Frame]) -> dict[str, Any]:
    product = combine(frames)
    known = ~unknown(product.values, product.variance)
    values = np.where(known, product.values, 0)
    signal, noise = np.sum(values**2), np.sum(product.variance[known])
    exposures_s = [frame.exposure_s for frame in frames if frame.exposure_s is not None]
    return {
        "kind": product.product,
        "purpose": "" if frames[0].purpose == FOR_CUBE else frames[0].purpose,
        "pattern": _drawn(product.vector),
        "values": _drawn(values),
        "frames": len(frames),
        "exposure_ms": 1e3 * sum(exposures_s) if exposures_s else None,
        "snr_db": 10 * np.log10(signal / noise) if signal > 0 and noise > 0 else None,
    }


def _drawn(values: np.ndarray) -> str | pictures.SignedCurve:
    if values.ndim == 2:
        return pictures.signed_picture(values, 160)
    return pictures.signed_curve(values)
