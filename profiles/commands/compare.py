"""Compare a result's spectrum at a point with a spectrometer's file: SAM and PSNR.

The spectrum is averaged onto the bands that both cover, and one gain is fitted between the units.
"""

from argparse import ArgumentParser, Namespace

from profiles.commands import exported, options, results


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help=exported.RUN_OR_FILE_HELP)
    parser.add_argument("spectrum", metavar="SPECTRUM", help="a spectrometer's file, or any table")
    parser.add_argument("--row", type=int, required=True, help="counted from 0 at the top")
    parser.add_argument("--column", type=int, required=True, help="counted from 0 at the left")
    parser.add_argument(
        "--radius", type=int, default=0, metavar="PIXELS", help="average over a disc (default: 0)"
    )
    options.add_catalog(parser)
    results.add_reconstruction(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    from math import isfinite

    from krism.files.spectra import read_spectrum

    spectrum = read_spectrum(args.spectrum)
    if (cube := exported.cube_in_file(args)) is None:
        from plans.results import replay
        from profiles.catalog.lookup import find_run

        with options.catalog_of(args) as catalog:
            cube = replay(find_run(catalog, args.run), **results.reconstruction_of(args))
    found = cube.compare(spectrum, args.row, args.column, args.radius)
    if not args.json:
        print(found)
        return
    options.print_json(
        {
            "sam_deg": found.sam_deg,
            # JSON has no infinity, which two equal spectra give.
            "psnr_db": found.psnr_db if isfinite(found.psnr_db) else None,
            "gain": found.gain,
            "bands": len(found.wavelengths_nm),
            "range_nm": found.wavelengths_nm[[0, -1]].tolist(),
        }
    )
