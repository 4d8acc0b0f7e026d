"""The flags and the output of the commands that end in a cube, or in a series of them."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from krism.errors import KrismError
from krism.methods import DEFAULT_METHOD, QUESTIONS
from profiles.commands import options

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from plans.acquisition import Acquired

RECONSTRUCTION_FLAGS = ("estimator", "rank", "spectral", "spatial")
# These concern the run and its calibration, and no estimator sees them.
RUN_FLAGS = ("reflectance", "white", "skip_damaged")


def add_reconstruction(parser: ArgumentParser, *, stored: bool = True) -> None:
    """`stored` adds the flags that apply only to a run from the catalog."""
    group = parser.add_argument_group("reconstruction")
    group.add_argument(
        "--estimator",
        help="gaussian (the default for block and lanczos), ritz (the paper's recipe), direct "
        "(for scan and hadamard), rowcol, wavelet (for multiplexed), or module:function",
    )
    group.add_argument("--rank", type=int, help="the most components to keep")
    group.add_argument("--spectral", help="the paper's deconvolution: smooth, wiener, nonnegative")
    group.add_argument("--spatial", help="the paper's deconvolution: wiener, richardson-lucy, tv")
    group.add_argument("--reflectance", action="store_true", help="divide by the white reference")
    if stored:
        group.add_argument(
            "--white",
            metavar="RUN",
            help="give reflectance by this white reference, which may be later than the run",
        )
        group.add_argument(
            "--skip-damaged",
            action="store_true",
            help="reconstruct from the frames that are whole; the cube says so",
        )
    options.add_keywords(group, "--option", "an option of the estimator, such as ritz's eta=1")


def add_arguments(parser: ArgumentParser, *, stored: bool = True) -> None:
    add_reconstruction(parser, stored=stored)
    options.add_out(parser, "write the cube: .npz, .hdr, .nc, .h5, .mat, .tif, .png or .csv")
    options.add_json(parser)


def reconstruction_of(args: Namespace) -> dict[str, Any]:
    given = {name: getattr(args, name) for name in RECONSTRUCTION_FLAGS}
    given = {name: value for name, value in given.items() if value is not None}
    given |= {name: value for name in RUN_FLAGS if (value := getattr(args, name, None))}
    return given | dict(args.option)


def check(args: Namespace, method: str | None = None) -> None:
    """Refuse what would fail only after the run. A `method` of None is the default one."""
    if args.out and method in QUESTIONS:
        from krism import questions

        if method in questions.READERS:
            return questions.check_destination(method, args.out, args.overwrite)
    if args.out:
        from krism.files.export import check_destination

        check_destination(args.out, args.overwrite)
    # With no choice to check, the estimator need not be imported before the run.
    if choices := {k: v for k, v in reconstruction_of(args).items() if k not in RUN_FLAGS}:
        from krism.reconstruction import check_options

        check_options(method or DEFAULT_METHOD, **choices)


def figures_of(acquired: "Acquired") -> dict[str, Any]:
    return {
        "frames": len(acquired.acquisition.frames),
        "floor_seconds": round(acquired.floor_seconds, 4),
        "seconds": round(acquired.seconds, 4),
    }


def deliver(args: Namespace, cube: "LowRankCube", **figures: Any) -> None:
    """Write the cube if asked, and say what it is."""
    summary = summarise(cube) | figures
    if args.out:
        summary["out"] = str(cube.save(args.out, overwrite=args.overwrite))
    if args.json:
        options.print_json(summary)
    else:
        print(describe(summary))


def summarise(cube: "LowRankCube") -> dict[str, Any]:
    if hasattr(cube, "summary"):  # the answer to a question
        return cube.summary()
    snr_db = cube.component_snr_db
    return {
        **{key: cube.provenance[key] for key in ("uid", "method", "estimator", "frames")},
        **{key: cube.provenance[key] for key in ("calibration", "exposure_seconds")},
        "shape": list(cube.shape),
        "rank": cube.rank,
        "above_noise": None if snr_db is None else int((snr_db > 0).sum()),
        "singular_values": cube.singular_values.tolist(),
        "warnings": list(cube.warnings),
    }


def describe(summary: dict[str, Any]) -> str:
    took = f" in {summary['seconds']:.1f} s" if "seconds" in summary else ""
    written = f", written to {summary['out']}" if "out" in summary else ""
    if "answer" in summary:
        made = f"from {summary['frames']} coded frames{took}{written}"
        return f"run {summary['uid'][:8]}: {summary['answer']}; {made}"
    clear = summary["above_noise"]
    noise = "" if clear in (None, summary["rank"]) else f" ({clear} above the noise)"
    return (
        f"run {summary['uid'][:8]}: {'x'.join(map(str, summary['shape']))} at rank "
        f"{summary['rank']}{noise}, from {summary['frames']} coded frames{took}{written}"
    )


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
        check(Namespace(**vars(args) | {"out": self.is_one_file and args.out}), method)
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
        if choices := reconstruction_of(args):
            cube = acquired.acquisition.reconstruct(**choices)
        summary = summarise(cube) | figures_of(acquired)
        if self.is_one_file:
            self._file.add(cube)
        elif args.out:
            path = options.numbered(args.out, self._finished, self._count)
            summary["out"] = str(cube.save(path, overwrite=args.overwrite))
        self._summaries.append(summary)
        self._finished += 1
        if not args.json:
            tqdm.write(f"{self._finished}/{self._count} {describe(summary)}")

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
