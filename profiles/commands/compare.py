"""Compare a result with another result, as a page, or at one point with a spectrometer's file.

Both give the spectral angle (SAM), the PSNR, and the one gain that fits the two best.
"""

from argparse import ArgumentParser, Namespace
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING

from krism.errors import InputError
from profiles.commands import exported, options, results

if TYPE_CHECKING:
    from krism.cube import LowRankCube


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help=exported.RUN_OR_FILE_HELP)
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
    options.add_out(parser, "the page for two results (default: krism-comparison.html)")
    parser.add_argument("--open", action="store_true", help="show the page in a browser")
    results.add_reconstruction(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    from krism.files.atomic import check_writable
    from krism.files.spectra import read_spectrum

    names, page = (args.run, args.reference), None
    point, is_result = (args.row, args.column), _names_result(args.reference)
    if None not in point:
        if args.out or args.open:
            raise InputError("only two whole results make a page; leave out --row and --column")
        reference = _cube(args.reference, args) if is_result else read_spectrum(args.reference)
        found = _cube(args.run, args).compare(reference, *point, args.radius)
    elif point != (None, None) or not is_result:
        raise InputError("give both --row and --column of the point whose spectrum to compare")
    else:
        from krism.report import write_comparison

        page = check_writable(args.out or "krism-comparison.html", args.overwrite)
        if page.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"a comparison cannot be written as {page.name}; end it with .html")
        cube, other = (_cube(name, args) for name in names)
        files = [Path(name).name if Path(name).suffix else "" for name in names]
        write_comparison(page, cube, other, args.overwrite, names=files)
        found = cube.compare(other)  # type: ignore[assignment]
    if args.json:
        figures = {
            "sam_deg": found.sam_deg,
            # JSON has no infinity, which two equal spectra give.
            "psnr_db": found.psnr_db if isfinite(found.psnr_db) else None,
            "gain": found.gain,
            "bands": len(found.wavelengths_nm),
            "range_nm": found.wavelengths_nm[[0, -1]].tolist(),
        }
        options.print_json(figures | ({"out": str(page)} if page else {}))
    else:
        print(found)
    if page:
        exported.announce_page(page, args)


def _names_result(name: str) -> bool:
    from krism.files.results import RESULT_SUFFIXES

    path = Path(name.partition("::")[0]).expanduser()
    return path.suffix.lower() in RESULT_SUFFIXES or not (path.suffix or path.is_file())


def _cube(name: str, args: Namespace) -> "LowRankCube":
    if (cube := exported.cube_in_file(name, args)) is not None:
        return cube
    from plans.records.results import replay
    from profiles.catalog.lookup import find_run

    with options.catalog_of(args) as catalog:
        return replay(find_run(catalog, name), **results.reconstruction_of(args))
