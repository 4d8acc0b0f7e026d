"""The scores as Markdown tables."""

import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.methods.trials import Score, Scores
from krism.cube import LowRankCube
from krism.metrics import reconstruction_snr, sam

Results = dict[str, dict[str, Scores]]
"""By camera, then by scene."""

LABELS = {
    "default": "**KRISM default**",
    "lanczos": "KRISM `lanczos`",
    "real": "KRISM default, real parts",
    "real-lanczos": "KRISM `lanczos`, real parts",
    "shared": "Paper, one pair of weights tuned",
    "separate": "Paper, each vector's weights tuned",
    "ritz-tv": "Paper, weights from the noise, TV",
    "rowcol": "Row and column projections",
    "multiplexed": "Multiplexed spectra",
    "cassi": "Multi-frame CASSI",
    "scan": "Scan",
    "hadamard": "Hadamard",
    "svd4": "Exact SVD, rank 4",
    "svd6": "Exact SVD, rank 6",
}
PAPERS_FORMS = ("shared", "separate", "ritz-tv")
FIRST_RELEASE = tomllib.loads(Path(__file__).with_name("first_release.toml").read_text("utf-8"))


def summary(results: Results) -> str:
    rows = [
        [label, *(_mean_psnr(scenes.values(), name) for scenes in results.values())]
        for name, label in LABELS.items()
        if any(name in scores for scenes in results.values() for scores in scenes.values())
    ]
    return _table(["Method", *(f"Mean PSNR, `{camera}` (dB)" for camera in results)], rows)


def gains(results: Results) -> str:
    """The default's PSNR, and its gain over the paper's method and over the first release."""
    columns = {}
    for camera, scenes in results.items():
        columns[f"`{camera}` PSNR"] = (ours := _psnrs(scenes.values(), "default"))
        papers = np.max([_psnrs(scenes.values(), name) for name in PAPERS_FORMS], axis=0)
        columns[f"Over the paper (`{camera}`)"] = ours - papers
        columns[f"Over the first release (`{camera}`)"] = _over_release(scenes, camera)
    cubes = [*next(iter(results.values())), "**Mean**"]
    cells = [
        [_number(value, ".1f" if "PSNR" in title else "+.1f") for value in (*values, values.mean())]
        for title, values in columns.items()
    ]
    return _table(["Cube", *columns], list(zip(cubes, *cells, strict=True)))


def targets(results: Results) -> str:
    """Each target of the default method, what was measured, and whether it is met."""
    rows = []

    def add(title: str, values: Sequence[float] | np.ndarray, low: float, high: float) -> None:
        ends = dict.fromkeys(_number(end(values), ".2f") for end in (np.min, np.max))
        met = np.count_nonzero((np.asarray(values) >= low) & (np.asarray(values) <= high))
        verdict = "yes" if met == len(values) else f"{met} of {len(values)}" if met else "no"
        target = (
            f"{low:g} or more"
            if high == np.inf
            else f"{high:g} or less"
            if low == -np.inf
            else f"{low:g} to {high:g}"
        )
        rows.append([title, " to ".join(ends), target, "–" if np.isnan(values).any() else verdict])

    every = [scores for scenes in results.values() for scores in scenes.values()]
    over = {camera: _over_release(scenes, camera) for camera, scenes in results.items()}
    for camera, gains_db in over.items():
        add(f"Mean gain over the first release, `{camera}` (dB)", [gains_db.mean()], 1.5, np.inf)
    add("Gain of each cube and camera (dB)", np.concatenate(list(over.values())), -0.3, np.inf)
    noisy = list(results["10ke"].values())
    to_svd = _psnrs(noisy, "default") - _psnrs(noisy, "svd4")
    add("Mean gain over the exact rank-4 SVD, `10ke` (dB)", [to_svd.mean()], 0, np.inf)
    loss_db = np.mean(_psnrs(every, "default") - _psnrs(every, "wide-mask"))
    add("Mean cost of a mask 1% too wide (dB)", [loss_db], -np.inf, 0.3)
    for name, parts in (("default", "ideal parts"), ("real", "real parts")):
        add(
            f"`estimated_rmse` over the true one, {parts}",
            _figures(every, name, "ratio"),
            0.67,
            1.5,
        )
        add(f"Share within the 95% intervals, {parts}", _figures(every, name, "covered"), 0.9, 0.98)
    add(
        "Mean loss of 12 frames after a cube, to a fresh 22 (dB)",
        [_figures(noisy, "following", "loss_db").mean()],
        -np.inf,
        1,
    )
    add("Their share of its time", _figures(noisy, "following", "time"), -np.inf, 0.5)
    return _table(["Figure", "Measured", "Target", "Met"], rows)


def trust(results: Results) -> str:
    """For each cube: the error bars, the wrong mask, the time series and the smallest object."""
    titles = {
        "Estimated over true RMSE": ("default", "ratio", ".2f"),
        "Within 95% intervals": ("default", "covered", ".2f"),
        "Estimated over true, real parts": ("real", "ratio", ".2f"),
        "Within intervals, real parts": ("real", "covered", ".2f"),
        "Following run: frames": ("following", "frames", ".0f"),
        "Following run: loss (dB)": ("following", "loss_db", ".1f"),
        "Smallest object (pixels a side)": ("following", "object_px", ".0f"),
    }
    rows = []
    for camera, scenes in results.items():
        for scene, scores in scenes.items():
            cost_db = (_psnrs([scores], "default") - _psnrs([scores], "wide-mask"))[0]
            cells = [_number(_figures([scores], *key)[0], style) for *key, style in titles.values()]
            rows.append([scene, f"`{camera}`", _number(cost_db, ".1f"), *cells])
    return _table(["Cube", "Camera", "Cost of a wide mask (dB)", *titles], rows)


def _over_release(scenes: dict[str, Scores], camera: str) -> np.ndarray:
    before = [FIRST_RELEASE[camera].get(name, np.nan) for name in scenes]
    return _psnrs(scenes.values(), "default") - before


def _figures(scenes: Iterable[Scores], name: str, figure: str) -> np.ndarray:
    return np.array([s[name].figures[figure] if name in s else None for s in scenes], dtype=float)


def details(results: Results) -> str:
    """A table for each scene. A cell has a figure for each camera, unless they agree."""
    figures: dict[str, Callable[[Score], str]] = {
        "Frames": lambda s: _number(s.cost.frames if s.cost else None, ".0f"),
        "Exposure": lambda s: _number(s.cost.exposure if s.cost else None, ".0f"),
        "N/M": lambda s: _number(s.cost.compression if s.cost else None, ".1f"),
        "PSNR (dB)": lambda s: _number(s.psnr_db, ".1f"),
        "SAM (°)": lambda s: _number(s.sam_deg, ".1f"),
    }
    parts = []
    for scene in next(iter(results.values())):
        rows = []
        for name, label in LABELS.items():
            scores = [scenes[scene][name] for scenes in results.values() if name in scenes[scene]]
            cells = [" / ".join(dict.fromkeys(map(text, scores))) for text in figures.values()]
            rows += [[label, *cells]] if scores else []
        parts.append(f"### {scene}\n\n{_table(['Method', *figures], rows)}")
    return "\n\n".join(parts)


def singular(results: Results) -> str:
    """The default's leading singular values and vectors against Hadamard's, and the scene's."""
    rows = []
    for camera, scenes in results.items():
        for scene, scores in scenes.items():
            ours = scores["default"].leading if "default" in scores else None
            others = [c for n in ("hadamard", "svd") if n in scores and (c := scores[n].leading)]
            if ours and len(others) == 2:
                rows.append(
                    [scene, f"`{camera}`", *(c for o in others for c in _agreement(o, ours))]
                )
    measures = ("values (dB)", "spectra (°)", "images (°)")
    titles = [f"{other}: {measure}" for other in ("Hadamard", "Exact") for measure in measures]
    return _table(["Cube", "Camera", *titles], rows)


def _agreement(reference: LowRankCube, cube: LowRankCube) -> list[str]:
    rank = min(reference.rank, cube.rank)
    reference, cube = reference.truncated(rank), cube.truncated(rank)
    cells = [f"{reconstruction_snr(reference.singular_values, cube.singular_values):.1f}"]
    for theirs, ours in ((reference.spectra, cube.spectra), (reference.images, cube.images)):
        angles = np.array([sam(a.ravel(), b.ravel()) for a, b in zip(theirs, ours, strict=True)])
        # A singular vector's sign is arbitrary.
        cells.append(f"{np.minimum(angles, 180 - angles).mean():.1f}")
    return cells


def _psnrs(scenes: Iterable[Scores], name: str) -> np.ndarray:
    return np.array([scores[name].psnr_db if name in scores else np.nan for scores in scenes])


def _mean_psnr(scenes: Iterable[Scores], name: str) -> str:
    return _number(_psnrs(scenes, name).mean(), ".1f")


def _number(value: float | None, style: str) -> str:
    return "–" if value is None or np.isnan(value) else format(value, style)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rule = ["---", *["--:"] * (len(header) - 1)]
    lines = ([cell.replace("|", "\\|") for cell in line] for line in (header, rule, *rows))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
