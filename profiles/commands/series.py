"""What `krism acquire` and `krism resume` write and print of a series."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from krism.errors import KrismError
from profiles.commands import options, results

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from plans.acquisition import Acquired


class SeriesOutput:
    """Writes each cube as it comes. If the series stops, those that are finished are kept.

    Args:
        args: The command's flags, which are checked at once.
        method: The runs' method.
        count: The number of runs in the whole series.
        first: The index of the first run that is still to come.
    """

    def __init__(self, args: Namespace, method: str, count: int, first: int = 0) -> None:
        self._args, self._count, self._finished = args, count, first
        self.is_one_file = bool(args.out) and Path(args.out).suffix.lower() == ".nc"
        self._summaries: list[dict[str, Any]] = []
        self._file: Any = None
        self._closing = ExitStack()
        results.check(Namespace(**vars(args) | {"out": self.is_one_file and args.out}), method)
        if args.out and not self.is_one_file:
            from krism.files.export import check_destination

            for index in range(first, count):
                check_destination(options.numbered(args.out, index, count), args.overwrite)

    def __enter__(self) -> Self:
        if self.is_one_file:
            from krism.files.series import series_file

            file = series_file(self._args.out, overwrite=self._args.overwrite)
            self._file = self._closing.enter_context(file)
        return self

    def add_earlier(self, cube: "LowRankCube") -> None:
        """Put the cube of a run from before the series stopped into the one file."""
        self._file.add(cube)

    def add(self, acquired: "Acquired", cube: "LowRankCube") -> None:
        """As a plan's `each`."""
        from tqdm import tqdm

        args = self._args
        if choices := results.reconstruction_of(args):
            cube = acquired.acquisition.reconstruct(**choices)
        summary = results.summarise(cube) | results.figures_of(acquired)
        if self.is_one_file:
            self._file.add(cube)
        elif args.out:
            path = options.numbered(args.out, self._finished, self._count)
            summary["out"] = str(cube.save(path, overwrite=args.overwrite))
        self._summaries.append(summary)
        self._finished += 1
        if not args.json:
            tqdm.write(f"{self._finished}/{self._count} {results.describe(summary)}")

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._closing.close()
        args = self._args
        if error is None:
            totals = ("frames", "floor_seconds", "exposure_seconds")
            whole = {key: sum(one[key] for one in self._summaries) for key in totals}
            if self.is_one_file:
                whole["out"] = str(Path(args.out).expanduser())
            if args.json:
                last = self._summaries[-1]["uid"]
                options.print_json({"uid": last, **whole, "runs": self._summaries})
            elif self.is_one_file:
                print(f"the series is written to {whole['out']}")
        elif self._finished:
            written = f" and written to {args.out}" if self.is_one_file else ""
            again = f" --out {args.out}{' --overwrite' * self.is_one_file}" if args.out else ""
            note = f"{self._finished} of {self._count} cubes are finished{written}"
            note += f"; `krism resume last{again}` goes on with the series"
            if isinstance(error, KrismError):
                raise KrismError(f"{error}; {note}") from error
            error.add_note(note)
