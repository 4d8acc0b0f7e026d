"""The trials' rows as the tables and the picture of the accuracy page."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.methods.trials import BENCHES, LIMITS
from benchmarks.pages import table

LABELS = {
    "default": "The default",
    "lanczos": "`lanczos`",
    "paper": "The paper's method",
    "hadamard": "`hadamard`",
    "scan": "`scan`",
    "rowcol": "`rowcol`",
    "multiplexed": "`multiplexed`",
    "cassi": "Multi-frame CASSI",
    "wide aperture": "The default, with an aperture 1% too wide",
    "following": "The default, after an earlier cube",
    "svd4": "Exact SVD, rank 4",
    "svd6": "Exact SVD, rank 6",
}
CURVES = {"default": "C0o-", "paper": "C1s-", "hadamard": "C2^-", "scan": "C3v-"}


def whole(rows: pd.DataFrame) -> str:
    """The default's accuracy and its error bars, as a mean and a range over the cubes."""
    lines = []
    for (parts, camera), some in rows[rows.group == "whole"].groupby(["parts", "camera"]):
        psnr = f"{some.psnr_db.mean():.1f} ({_range(some.psnr_db, '.1f')})"
        bars = (_range(some.true_over_estimate, ".1f"), _range(some.within_95, ".0%"))
        lines.append([f"{parts}, `{camera}`", psnr, f"{some.sam_deg.mean():.1f}", *bars])
    header = ["PSNR (dB)", "Spectral angle (°)", "True error over the estimate", "Within 95% bars"]
    return table(["Parts and camera", *header], lines)


def paper(rows: pd.DataFrame) -> str:
    """The default against the paper's method, with no more light than that takes."""
    lines = []
    for (parts, camera), longest in product(BENCHES, LIMITS[:2]):
        bench = rows[(rows.parts == parts) & (rows.camera == camera)]
        is_limit = bench.longest.fillna(0) == (longest or 0)
        gains, shares = [], []
        for _, theirs in bench[(bench.group == "paper") & is_limit].iterrows():
            ours = bench[(bench.group == "default") & (bench.cube == theirs.cube)]
            ours = ours.sort_values("exposure")
            if len(ours):
                light = np.log(ours.exposure / theirs.exposure)
                gains.append(np.interp(np.log([1, 0.1]), light, ours.psnr_db) - theirs.psnr_db)
                # Beyond the least light that was tried, this overstates the share.
                shares.append(np.interp(theirs.psnr_db, ours.psnr_db.cummax(), light))
        if gains:
            cells = [f"{gain:+.1f}" for gain in np.mean(gains, axis=0)]
            title = f"{parts}, `{camera}`" + (f", limit {longest:g}" if longest else "")
            lines.append([title, *cells, f"{np.exp(np.mean(shares)):.1%}"])
    header = [
        "Gain at equal light (dB)",
        "With a tenth of it (dB)",
        "Share at which they are equal",
    ]
    return table(["Parts and camera", *header], lines)


def methods(rows: pd.DataFrame) -> str:
    """Every method with frames that fill the camera. Exposure and time are geometric means."""
    filled, lines = _compared(rows).loc[lambda some: some.longest.isna()], []
    for name, label in LABELS.items():
        if len(some := filled[filled.method == name]):
            costs = (_typical(some.frames, ".0f"), _typical(some.exposure, ",.0f"))
            scores = (f"{some[column].mean():.1f}" for column in ("psnr_db", "sam_deg"))
            lines.append([label, *costs, _typical(some.time_s, ".1f"), *scores])
    header = ["Method", "Frames", "Exposure", "Time (s)", "PSNR (dB)", "Spectral angle (°)"]
    return table(header, lines)


def draw(rows: pd.DataFrame, path: Path) -> None:
    """Error against the total exposure, and against the hardware's time."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"exposure": "Total exposure, in open images", "time_s": "The hardware's time (s)"}
    rows = _compared(rows)
    for axes, (cost, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for name, style in CURVES.items():
            by_limit = rows[rows.method == name].groupby("longest", dropna=False)
            costs = by_limit[cost].agg(lambda values: np.exp(np.log(values).mean()))
            axes.semilogx(costs, by_limit.psnr_db.mean(), style, label=LABELS[name].strip("`"))
        axes.set_xlabel(title)
        axes.grid(alpha=0.3, which="both")
    figure.axes[0].set_ylabel("Mean PSNR (dB)")
    figure.axes[1].xaxis.set_major_formatter("{x:g}")
    figure.axes[1].xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:g}"[0] in "25" else "")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def _compared(rows: pd.DataFrame) -> pd.DataFrame:
    parts, camera = BENCHES[0]
    return rows[(rows.group != "whole") & (rows.parts == parts) & (rows.camera == camera)]


def _range(values: pd.Series, style: str) -> str:
    return f"{values.min():{style}} to {values.max():{style}}"


def _typical(values: pd.Series, style: str) -> str:
    return format(np.exp(np.log(values).mean()), style) if values.notna().any() else "–"
