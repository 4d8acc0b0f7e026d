"""The flags and the output of the commands that end in a cube."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from profiles.commands import options

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from plans.acquisition import Acquired

RECONSTRUCTION_FLAGS = ("estimator", "rank", "spectral", "spatial")


def add_reconstruction(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reconstruction")
    group.add_argument("--estimator", help="gaussian, or ritz for the paper's recipe")
    group.add_argument("--rank", type=int, help="the most components to keep")
    group.add_argument("--spectral", help="the paper's deconvolution: smooth, wiener, nonnegative")
    group.add_argument("--spatial", help="the paper's deconvolution: wiener, richardson-lucy, tv")
    group.add_argument("--reflectance", action="store_true", help="divide by the white reference")
    options.add_keywords(parser, "--option", "an option of the estimator, such as eta=1000")


def add_arguments(parser: ArgumentParser) -> None:
    add_reconstruction(parser)
    options.add_out(parser, "write the cube: .npz, .hdr, .nc, .h5, .mat, .tif, .png or .csv")
    options.add_json(parser)


def reconstruction_of(args: Namespace) -> dict[str, Any]:
    given = {name: getattr(args, name) for name in RECONSTRUCTION_FLAGS}
    given = {name: value for name, value in given.items() if value is not None}
    return given | ({"reflectance": True} if args.reflectance else {}) | dict(args.option)


def check(args: Namespace, method: str = "lanczos") -> None:
    """Refuse what would fail only after the run."""
    from krism.files.export import check_destination
    from krism.preflight import check_options

    if args.out:
        check_destination(args.out, args.overwrite)
    choices = reconstruction_of(args)
    choices.pop("reflectance", None)
    check_options(method, **choices)


def deliver_acquired(args: Namespace, acquired: "Acquired") -> None:
    cube = acquired.acquisition.reconstruct(**reconstruction_of(args))
    deliver(args, cube, **figures_of(acquired))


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
    return {
        **{key: cube.provenance[key] for key in ("uid", "method", "estimator", "frames")},
        "calibration": cube.provenance["calibration"],
        "shape": list(cube.shape),
        "rank": cube.rank,
        "singular_values": cube.singular_values.tolist(),
        "warnings": list(cube.warnings),
    }


def describe(summary: dict[str, Any]) -> str:
    took = f" in {summary['seconds']:.1f} s" if "seconds" in summary else ""
    written = f", written to {summary['out']}" if "out" in summary else ""
    return (
        f"run {summary['uid'][:8]}: {'x'.join(map(str, summary['shape']))} at rank "
        f"{summary['rank']}, from {summary['frames']} coded frames{took}{written}"
    )
