"""Compare every method on every cube in a folder, and write the accuracy page's figures."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import pages
from benchmarks.methods import summary
from benchmarks.methods.scenes import read_scenes
from benchmarks.methods.trials import GROUPS
from krism.errors import InputError, KrismError

TABLES = (summary.whole, summary.paper, summary.methods)
COLUMNS = (
    *("cube", "shape", "group", "parts", "camera", "method", "longest", "frames", "exposure"),
    *("time_s", "psnr_db", "sam_deg", "spectra_deg", "images_deg", "true_over_estimate"),
    *("within_95", "warnings"),
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.methods", description=__doc__)
    parser.add_argument("folder", type=Path, help="cubes in any format that krism reads")
    parser.add_argument(
        "--run",
        nargs="*",
        choices=GROUPS,
        default=list(GROUPS),
        help="run only these groups of trials. With --write, the others keep their published rows",
    )
    parser.add_argument("--write", action="store_true", help="put the figures in the manual")
    parser.add_argument("--docs", type=Path, default=pages.DOCS, help="the manual's folder")
    args = parser.parse_args(arguments)

    scenes = list(read_scenes(args.folder))
    if not scenes:
        raise InputError(f"{args.folder} holds no cube: name a folder of them")
    found = []
    with threadpool_limits(1):
        for group in args.run:
            for scene in scenes:
                print(f"{scene.name}: {group}", file=sys.stderr)
                found += [
                    {"cube": scene.name, "group": group} | row for row in GROUPS[group](scene)
                ]

    stored = args.docs / "figures/methods.csv"
    if args.write and stored.exists():
        earlier = pd.read_csv(stored, dtype={"cube": str}).query("group not in @args.run")
        found += earlier[earlier.cube.isin([scene.name for scene in scenes])].to_dict("records")
    rows = pd.DataFrame(found, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[6:], float))
    # As they are stored, so that a table is the same whether its rows were measured or read back.
    rows[list(COLUMNS[6:])] = rows[list(COLUMNS[6:])].map(lambda figure: float(f"{figure:g}"))
    rows = rows.sort_values(["cube", "group"], kind="stable")
    print(*(one(rows) for one in TABLES), sep="\n\n")
    if args.write:
        stored.parent.mkdir(exist_ok=True)
        rows.to_csv(stored, index=False, float_format="%g", lineterminator="\n")
        summary.draw(rows, args.docs / "images/accuracy_by_exposure.png")
        for one in TABLES:
            pages.fill(one.__name__, one(rows), args.docs / "explanations/accuracy.md")


if __name__ == "__main__":
    try:
        main()
    except (KrismError, OSError) as error:
        sys.exit(str(error))
