"""Whether listing runs and opening one slow down as a catalog grows.

    python -m benchmarks.catalog [--runs 100 1000]

The runs are synthetic, each with one stream of three small frames. It fails past a ratio of 2.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

from profiles import open_catalog
from profiles.catalog.lookup import find_run, next_scan_id, summaries
from tests.catalog.synthetic import store, whole_events

REPEATS, LISTED, GREATEST_RATIO = 7, 50, 2.0


def tasks(catalog: Any, listed: int) -> dict[str, Callable[[], object]]:
    middle = len(catalog) // 2
    prefix = catalog[middle].start["uid"][:13]
    return {
        f"list the newest {listed}": lambda: list(
            islice(summaries(catalog, page_size=listed), listed)
        ),
        "read `last`": lambda: whole_events(find_run(catalog, "last")),
        "read a run by its number": lambda: whole_events(find_run(catalog, middle)),
        "read a run by its uid's prefix": lambda: whole_events(find_run(catalog, prefix)),
        "number the next run": lambda: next_scan_id(catalog),
    }


def cpu_seconds(task: Callable[[], object]) -> float:
    began = time.process_time()
    task()
    return time.process_time() - began


def grow(folder: Path, runs: int) -> None:
    with open_catalog(folder, create=True) as catalog:
        for number in range(len(catalog) + 1, runs + 1):
            store(catalog, scan_id=number, sample=f"sample {number}")


def compare(few: Path, many: Path) -> dict[str, list[float]]:
    """Each task's median times. The catalogs take turns, so that a busy machine slows both."""

    def in_turns(*pair: Callable[[], object]) -> list[float]:
        rounds = [[cpu_seconds(task) for task in pair] for _ in range(REPEATS)]
        return [median(times) for times in zip(*rounds, strict=True)]

    opening = in_turns(lambda: open_catalog(few).close(), lambda: open_catalog(many).close())
    with open_catalog(few) as small, open_catalog(many) as large:
        listed = min(LISTED, len(small))
        of_small, of_large = tasks(small, listed), tasks(large, listed)
        others = {name: in_turns(task, of_large[name]) for name, task in of_small.items()}
    return {"open the catalog": opening} | others


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs=2, default=(100, 1000), metavar=("FEW", "MANY"))
    sizes = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as scratch:
        few, many = Path(scratch, "few"), Path(scratch, "many")
        grow(few, sizes[0])
        grow(shutil.copytree(few, many), sizes[1])
        times = compare(few, many)
    print(f"| CPU time to | {sizes[0]:,} runs | {sizes[1]:,} runs | Ratio |\n|---|---|---|---|")
    for name, (before, after) in times.items():
        print(f"| {name} | {1e3 * before:.0f} ms | {1e3 * after:.0f} ms | {after / before:.2f} |")
    return any(after > GREATEST_RATIO * before for before, after in times.values())


if __name__ == "__main__":
    sys.exit(main())
