"""The flags and the output of the commands that end in a cube."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from krism.methods import DEFAULT_METHOD, QUESTIONS
from profiles.commands import options

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from plans.acquisition import Acquired
    from profiles.session import Session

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


def check_white(args: Namespace, session: "Session") -> None:
    """Refuse, before the run, to give reflectance with no white reference."""
    from plans.acquisition import check_reconstruction

    check_reconstruction(session.instrument, None, args.nominal, {"reflectance": args.reflectance})


def figures_of(acquired: "Acquired") -> dict[str, Any]:
    return {
        "frames": acquired.coded_frames,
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
