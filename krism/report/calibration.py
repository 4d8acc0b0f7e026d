"""The page for one calibration."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from krism.files.atomic import check_writable
from krism.files.source import PathLike
from krism.report.figures import figure_picture
from krism.report.page import render, write_page
from krism.report.pictures import data_uri


@dataclass(frozen=True)
class Step:
    """One part of a calibration's page.

    Attributes:
        title: The step's name.
        passed: Its verdict, or None where nothing was judged.
        rows: Its figures, each (label, found) or (label, found, expected).
        advice: What to do about a fault.
        picture: A Matplotlib figure, or the bytes of a PNG.
    """

    title: str
    passed: bool | None
    rows: Sequence[Sequence[str]] = ()
    advice: str = ""
    picture: Figure | bytes | None = None


def write_calibration_report(
    path: PathLike,
    steps: Iterable[Step],
    details: Mapping[str, Any] | None = None,
    warnings: Sequence[str] = (),
    overwrite: bool = False,
) -> Path:
    """Write one HTML page with each step's verdict, figures, advice and picture.

    Args:
        path: The page's file.
        steps: The parts of the page, in order.
        details: What to list as provenance. "time" (seconds since 1970) and "uid" head the page.
        warnings: Lines to show above the steps.
        overwrite: Replace a file of that name.

    Returns:
        The page's path.
    """
    check_writable(path, overwrite)
    steps = list(steps)
    page = render(
        "calibration.html",
        details or {},
        steps=steps,
        pictures=[_embedded(step.picture) for step in steps],
        failed=[step.title for step in steps if step.passed is not None and not step.passed],
        warnings=warnings,
    )
    return write_page(path, page, overwrite)


def _embedded(picture: Figure | bytes | None) -> str | None:
    if picture is None or isinstance(picture, bytes):
        return data_uri(picture) if picture else None
    return figure_picture(picture)
