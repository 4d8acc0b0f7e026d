"""The scores as Markdown tables."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.methods.trials import DIFFRACTION_OFFSET, Score, Scores
from krism.cube import LowRankCube
from krism.metrics import reconstruction_snr, sam

Results = dict[str, dict[str, Scores]]
"""By camera, then by scene."""

LABELS = {
    "default": "**KRISM default**",
    "block": "KRISM `block`",
    "paper-gaussian": "Paper's frames, default estimator",
    "shared": "Paper, one pair of weights tuned",
    "separate": "Paper, each vector's weights tuned",
    "ritz": "Paper, weights from the noise",
    "ritz-tv": "Paper, weights from the noise, TV",
    "rowcol": "Row and column projections",
    "rowcol-gaussian": "Row and column frames, default estimator",
    "multiplexed": "Multiplexed spectra",
    "cassi": "Multi-frame CASSI",
    "scan": "Scan",
    "hadamard": "Hadamard",
    "hadamard-gaussian": "Hadamard's frames, default estimator",
    "svd4": "Exact SVD, rank 4",
    "svd6": "Exact SVD, rank 6",
}
DIFFRACTION = {
    "off": ("default", ""),
    f"on, with `offset={DIFFRACTION_OFFSET}` and `pattern_diffraction=design` as in the plans": (
        "modelled",
        "+diffraction",
    ),
    "on, with the bare defaults": ("default", "+diffraction"),
}


def summary(results: Results) -> str:
    rows = [
        [label, *(_mean_psnr(scenes.values(), name) for scenes in results.values())]
        for name, label in LABELS.items()
    ]
    return _table(["Method", *(f"Mean PSNR, `{camera}` (dB)" for camera in results)], rows)


def gains(results: Results) -> str:
    """The default's PSNR, and its gain over each tuned baseline."""
    parts = []
    for state, (name, suffix) in DIFFRACTION.items():
        names = [row + suffix for row in (name, "shared", "separate")]
        columns: dict[str, list[float]] = {}
        for camera, scenes in results.items():
            ours, shared, separate = (_psnrs(scenes.values(), name) for name in names)
            columns[f"`{camera}` PSNR"] = [*ours, ours.mean()]
            for title, theirs in (("Over one pair", shared), ("Over each vector's", separate)):
                columns[f"{title} (`{camera}`)"] = [*(ours - theirs), np.mean(ours - theirs)]
        cubes = [*next(iter(results.values())), "**Mean**"]
        rows = [
            [cube, *(_number(v[i], ".1f" if "PSNR" in k else "+.1f") for k, v in columns.items())]
            for i, cube in enumerate(cubes)
        ]
        parts.append(f"Pattern diffraction {state}, in dB:\n\n{_table(['Cube', *columns], rows)}")
    return "\n\n".join(parts)


def details(results: Results) -> str:
    """A table for each scene. A cell has a figure for each camera, unless they agree."""
    figures: dict[str, Callable[[Score], str]] = {
        "Frames": lambda s: _number(s.cost.frames if s.cost else None, ".0f"),
        "Exposure": lambda s: _number(s.cost.exposure if s.cost else None, ".0f"),
        "N/M": lambda s: _number(s.cost.compression if s.cost else None, ".1f"),
        "PSNR (dB)": lambda s: _number(s.psnr_db, ".1f"),
        "SAM (°)": lambda s: _number(s.sam_deg, ".1f"),
        "Solve (s)": lambda s: _number(s.solve_s, ".1f"),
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
