"""Compare every method on every cube in a folder, and write the tables and plots."""

import argparse
import pickle
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from platformdirs import user_cache_path
from threadpoolctl import threadpool_limits

from benchmarks.methods import plots, tables
from benchmarks.methods.scenes import Scene
from benchmarks.methods.trials import GROUPS, Scores
from krism.array_bench import CAMERAS
from krism.errors import InputError, KrismError, KrismWarning

HEADLINES = (tables.gains, tables.targets)
TABLES = (tables.summary, tables.trust, tables.singular, tables.details)
PLOTS = (plots.by_exposure, plots.by_rank, plots.singular_values)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.methods", description=__doc__)
    parser.add_argument("folder", type=Path, help="cubes in any format that krism reads")
    parser.add_argument(
        "--page",
        type=Path,
        default=Path("accuracy.md"),
        help="the page whose marked blocks are rewritten; its appendix and images/ go beside it",
    )
    parser.add_argument(
        "--run",
        nargs="*",
        choices=GROUPS,
        default=list(GROUPS),
        help="run only these groups, and take the others from the last run that had them",
    )
    parser.add_argument("--cache", type=Path, default=user_cache_path("krism") / "benchmark")
    args = parser.parse_args(arguments)

    results: tables.Results = {camera: {} for camera in CAMERAS}
    for scene in _scenes(args.folder):
        for camera, scenes in results.items():
            scenes[scene.name] = _scores(scene, camera, args.run, args.cache)
    if not all(results.values()):
        raise InputError(f"{args.folder} holds no cube: name a folder of them")
    _write(results, args.page)
    print(tables.gains(results), tables.targets(results), f"Wrote {args.page}", sep="\n\n")


def _scenes(folder: Path) -> Iterator[Scene]:
    """Each cube once: an ENVI header and its data file are the same one."""
    seen: set[str] = set()
    for path in sorted(folder.glob("[!.]*")):
        try:
            scene = Scene.read(path)
        except InputError as error:
            print(f"Skipped: {error}", file=sys.stderr)
            continue
        if not seen & {scene.name, scene.fingerprint}:
            seen |= {scene.name, scene.fingerprint}
            yield scene


def _scores(scene: Scene, camera: str, groups: Sequence[str], cache: Path) -> Scores:
    cache.mkdir(parents=True, exist_ok=True)
    scores: Scores = {}
    for group, trial in GROUPS.items():
        stored = cache / f"{scene.fingerprint}-{camera}-{group}.pickle"
        if group in groups:
            print(f"{scene.name}, {camera}: {group}", file=sys.stderr)
            # One thread, so that CPU time is solve time on any machine.
            with (
                threadpool_limits(1),
                warnings.catch_warnings(action="ignore", category=KrismWarning),
            ):
                stored.write_bytes(pickle.dumps(trial(scene, camera)))
        if stored.exists():
            scores |= pickle.loads(stored.read_bytes())
    return scores


def _write(results: tables.Results, page: Path) -> None:
    (page.parent / "images").mkdir(parents=True, exist_ok=True)
    _fill(page, {table.__name__: table(results) for table in HEADLINES})
    blocks = {table.__name__: table(results) for table in TABLES}
    for panel in PLOTS:
        picture = f"images/{page.stem}_{panel.__name__}.png"
        plots.draw(panel, results, page.parent / picture)
        blocks[panel.__name__] = f"![{panel.__name__.replace('_', ' ')}]({picture})"
    _fill(page.with_name(f"appendix-{page.name}"), blocks)


def _fill(page: Path, blocks: dict[str, str]) -> None:
    text = page.read_text(encoding="utf-8") if page.exists() else "# Accuracy\n"
    for name, block in blocks.items():
        marked = f"<!-- {name} -->\n\n{block}\n\n<!-- /{name} -->"
        before, *after = re.split(f"(?s)<!-- {name} -->.*<!-- /{name} -->", text)
        text = marked.join([before, *after]) if after else f"{text}\n{marked}\n"
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    try:
        main()
    except (KrismError, OSError) as error:
        sys.exit(str(error))
