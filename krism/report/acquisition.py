"""The page for one acquisition."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from krism.colourimetry import is_visible
from krism.cube.factors import Factors, White
from krism.files.atomic import check_writable
from krism.files.source import PathLike
from krism.methods.signed import combine
from krism.model.frames import Frame
from krism.model.noise import unknown
from krism.report.charts import SignedCurve, signed_curve, singular_value_chart
from krism.report.details import heading_and_details
from krism.report.maps import HeatMap, flagged_picture, heat_map
from krism.report.packing import pack_errors, pack_factors
from krism.report.page import render, write_page
from krism.report.pictures import colour_picture, signed_picture

MAX_PAGE_BYTES = 15_000_000
_MOST_COMPONENTS = 12
_MOST_PRODUCTS = 32
_MOST_WARNINGS = 50
# The spectra, the wavelengths, and some to spare.
_RESERVED_BYTES = 2_200_000


def write_report(
    path: PathLike,
    cube: Factors,
    frames: Iterable[Frame] = (),
    details: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    *,
    white: White = "auto",
) -> Path:
    """Write one HTML page that needs no other file and no network.

    Args:
        path: The page's file.
        cube: The result.
        frames: The frames that made it, to show the iterations.
        details: Added to the cube's provenance. "sample" and "notes" head the page.
        overwrite: Replace a file of that name.
        white: The white balance with which the page opens, as for `LowRankCube.rgb`.

    Returns:
        The page's path.
    """
    check_writable(path, overwrite)
    groups: dict[tuple[str, int], list[Frame]] = defaultdict(list)
    for frame in frames:
        groups[frame.product, frame.group].append(frame)
    rgb = cube.rgb(white)
    context = {
        **heading_and_details({**cube.provenance, **(details or {})}),
        "cube": cube,
        "warnings": cube.warnings[:_MOST_WARNINGS],
        "visible": is_visible(cube.wavelengths_nm),
        "picture": colour_picture(rgb, 800),
        "balances": _balances(cube, white),
        "rms": np.sqrt(np.sum(cube.singular_values**2) / np.prod(cube.shape)),
        "errors": pack_errors(cube),
        "error_map": _error_map(cube),
        "flagged": None if cube.unexplained is None else flagged_picture(rgb, cube.unexplained),
        "chart": singular_value_chart(cube.singular_values),
        "components": [_component(cube, k) for k in range(min(cube.rank, _MOST_COMPONENTS))],
        "products": _products(list(groups.values())),
        "product_count": len(groups),
        "frame_count": sum(map(len, groups.values())),
    }
    used_bytes = len(render("acquisition.html", factors=None, **context).encode(errors="replace"))
    factors = pack_factors(cube, MAX_PAGE_BYTES - _RESERVED_BYTES - used_bytes)
    return write_page(path, render("acquisition.html", factors=factors, **context), overwrite)


def _balances(cube: Factors, white: White) -> dict[str, list[list[float]]]:
    """The colour of each band under each white balance on offer, with the chosen one first."""
    offered: dict[str, White] = {"automatic": "auto", "none": None}
    chosen = "none" if white is None else "automatic" if isinstance(white, str) else "as given"
    return {name: cube.rgb_weights(w).tolist() for name, w in ({chosen: white} | offered).items()}


def _error_map(cube: Factors) -> HeatMap | None:
    if cube.error_images is None or cube.error_spectra is None:
        return None
    return heat_map(np.sqrt(np.tensordot(cube.error_spectra.mean(axis=1), cube.error_images, 1)))


def _component(cube: Factors, index: int) -> dict[str, Any]:
    energy = np.sum(cube.singular_values**2)
    return {
        "image": signed_picture(cube.images[index], 280),
        "spectrum": signed_curve(cube.spectra[index]),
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
        "pattern": _drawn(product.vector),
        "values": _drawn(values),
        "frames": len(frames),
        "exposure_ms": 1e3 * sum(exposures_s) if exposures_s else None,
        "snr_db": 10 * np.log10(signal / noise) if signal > 0 and noise > 0 else None,
    }


def _drawn(values: np.ndarray) -> str | SignedCurve:
    return signed_picture(values, 160) if values.ndim == 2 else signed_curve(values)
