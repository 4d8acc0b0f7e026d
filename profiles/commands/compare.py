"""Compare a result with another result, or at one point with a spectrometer's file.

Both give the spectral angle (SAM), the PSNR, and the one gain that fits the two best.
"""

from argparse import ArgumentParser, Namespace
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError
from profiles.commands import options, report, results

if TYPE_CHECKING:
    from krism.cube import LowRankCube


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help=report.RUN_OR_FILE_HELP)
    parser.add_argument(
        "reference",
        metavar="REFERENCE",
        help="another run or result; or, with --row and --column, a spectrometer's file",
    )
    parser.add_argument("--row", type=int, help="the point's row, counted from 0 at the top")
    parser.add_argument("--column", type=int, help="its column, counted from 0 at the left")
    parser.add_argument(
        "--radius", type=int, default=0, metavar="PIXELS", help="average over a disc (default: 0)"
    )
    options.add_catalog(parser)
    options.add_out(
        parser, "a page, or a .png figure (default for two results: krism-comparison.html)"
    )
    parser.add_argument("--open", action="store_true", help="show the page in a browser")
    results.add_reconstruction(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    from krism.files.spectra import read_spectrum

    point, is_result = (args.row, args.column), _names_result(args.reference)
    is_spot = None not in point
    if not is_spot and (point != (None, None) or not is_result):
        raise InputError("give both --row and --column of the point whose spectrum to compare")
    is_drawn = args.out or args.open or not is_spot
    path = report.destination(args, "krism-comparison") if is_drawn else None
    reference: Any = _cube(args.reference, args) if is_result else read_spectrum(args.reference)
    cube = _cube(args.run, args)
    found = cube.compare(reference, *point, args.radius) if is_spot else cube.compare(reference)
    figures: dict[str, Any] = {
        "sam_deg": found.sam_deg,
        "psnr_db": found.psnr_db,
        "gain": found.gain,
        "bands": len(found.wavelengths_nm),
        "range_nm": found.wavelengths_nm[[0, -1]].tolist(),
    }
    lines = [str(found)]
    if path:
        figures["out"] = str(path)
        more, said = _write(path, cube, reference, found, args)
        figures, lines = figures | more, lines + said
    if args.json:
        # JSON has no infinity, which two equal spectra give.
        infinite = [key for key in figures if key.endswith("_db") and not isfinite(figures[key])]
        options.print_json(figures | dict.fromkeys(infinite))
    else:
        print(*lines, sep="\n")
    if path:
        report.announce(path, args)


def _write(
    path: Path, cube: "LowRankCube", reference: Any, found: Any, args: Namespace
) -> tuple[dict[str, Any], list[str]]:
    """Draw the comparison. Returns what else two whole cubes tell, as figures and as lines."""
    from krism.report import comparison
    from krism.report.pictures import HeatMap

    if args.row is not None:
        comparison.write_spot_comparison(path, cube, found, args.overwrite, radius_px=args.radius)
        return {}, []
    files = [Path(name).name if Path(name).suffix else "" for name in (args.run, args.reference)]
    comparison.write_comparison(path, cube, reference, args.overwrite, names=files)
    most, vectors = HeatMap.of(found.rms_difference), comparison.SingularVectors.of(found)
    figures = {
        "largest_difference": {"rms": most.largest, "row": most.row, "column": most.column},
        "spatial_angles_deg": vectors.spatial_deg,
        "spectral_angles_deg": vectors.spectral_deg,
        "singular_values_snr_db": vectors.values_snr_db,
    }
    spatial, spectral = (
        ", ".join(f"{angle:.1f}" for angle in angles)
        for angles in (vectors.spatial_deg, vectors.spectral_deg)
    )
    return figures, [
        f"largest RMS difference {most.largest:.3g} at row {most.row}, column {most.column}",
        f"angles between singular vectors: images {spatial} deg; spectra {spectral} deg",
    ]


def _names_result(name: str) -> bool:
    from krism.files.results import RESULT_SUFFIXES

    path = Path(name.partition("::")[0]).expanduser()
    is_run = not (path.suffix or path.is_file())
    return is_run or path.suffix.lower() in (*RESULT_SUFFIXES, ".krism")


def _cube(name: str, args: Namespace) -> "LowRankCube":
    if report.is_exported(name):
        return report.cube_in_file(name, args)
    from plans.records.results import replay

    with report.runs_named([name], args) as found:
        if len(found) != 1:
            raise InputError(f"{name} stands for {len(found)} runs; name one of them")
        return replay(found[0], **results.reconstruction_of(args))
