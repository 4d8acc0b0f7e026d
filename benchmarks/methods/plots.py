"""The scores as pictures, with a panel for each camera and scene."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.methods.tables import LABELS, Results
from benchmarks.methods.trials import RANKS, Scores

CURVES = {
    "svd": ("Exact SVD", "k:"),
    "hadamard": ("Hadamard", "C2^-"),
    "ritz-all": ("Paper, weights from the noise", "C1s-"),
    "default": ("KRISM default", "C0o-"),
}
MARKERS = {
    "default": "C0o",
    "separate": "C1s",
    "hadamard": "C2^",
    "scan": "C3v",
    "rowcol": "C4D",
    "multiplexed": "C5P",
    "cassi": "C6X",
}


def by_rank(axes: Axes, scores: Scores) -> None:
    for name, (label, style) in CURVES.items():
        if name in scores:
            axes.plot(RANKS, scores[name].psnr_by_rank_db, style, label=label, markersize=3)
    axes.set(xlabel="Rank", ylabel="PSNR (dB)", xticks=RANKS)


def singular_values(axes: Axes, scores: Scores) -> None:
    for name, (label, style) in CURVES.items():
        if name in scores and (cube := scores[name].leading):
            index = np.arange(1, cube.rank + 1)
            axes.semilogy(index, cube.singular_values, style, label=label, markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="Component", ylabel="Singular value")


def by_exposure(axes: Axes, scores: Scores) -> None:
    for name, style in MARKERS.items():
        if name in scores and (cost := scores[name].cost):
            axes.semilogx(cost.exposure, scores[name].psnr_db, style, label=LABELS[name].strip("*"))
    axes.set(xlabel="Exposure", ylabel="PSNR (dB)")


def draw(panel: Callable[[Axes, Scores], None], results: Results, path: Path) -> None:
    count = len(next(iter(results.values())))
    figure = Figure(figsize=(max(2.1 * count, 8), 2.4 * len(results) + 0.5), layout="constrained")
    grid = figure.subplots(len(results), count, squeeze=False, sharex="col", sharey="col")
    for row, (camera, scenes) in zip(grid, results.items(), strict=True):
        for axes, (scene, scores) in zip(row, scenes.items(), strict=True):
            panel(axes, scores)
            axes.set_title(f"{scene}, {camera}", fontsize=9, parse_math=False)
            axes.grid(alpha=0.3)
            axes.set_ylabel(axes.get_ylabel() if axes is row[0] else "")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)
