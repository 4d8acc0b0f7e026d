"""The commands that put a question to the instrument."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from krism.methods.spec import RunSpec, check_series
from profiles.commands import options, results

_LIGHT = ("average", "exposure_s", "total_exposure_s", "max_open_s", "filter")


def _add_shared(parser: ArgumentParser, frames: str, out: str) -> None:
    parser.add_argument("--max-frames", type=int, metavar="N", help=f"the frames to take {frames}")
    options.add_out(parser, out)
    options.add_json(parser)
    options.add_session(parser)
    options.add_run_options(parser, parser.add_argument_group("light"), _LIGHT)


def _keywords(args: Namespace) -> dict[str, Any]:
    names = ("max_frames", *_LIGHT)
    # A bad value is refused before the instrument is started.
    RunSpec(**{name: getattr(args, name) for name in names})
    return options.run_options(args, names)


class Classify:
    """Find which material of a library is at each pixel, from a few frames."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "--library",
            nargs="+",
            action="extend",
            required=True,
            metavar="FILE",
            help="a spectrum, named after its file, or several as named columns",
        )
        parser.add_argument(
            "--reflectance",
            action="store_true",
            default=None,
            help="the spectra are reflectance, whatever their files say",
        )
        parser.add_argument(
            "--repeat",
            type=int,
            metavar="N",
            help="make N maps; --out FILE.nc gets a time axis, and any other FILE is numbered",
        )
        parser.add_argument(
            "--live", nargs="?", const="", metavar="FILE.png", help="show each map as it comes"
        )
        _add_shared(parser, "for a map (default: 4)", "write the map: .npz, .npy, .nc or .png")

    @staticmethod
    def run(args: Namespace) -> None:
        from tqdm import tqdm

        from krism.questions.answers import MaterialMap, save_series
        from krism.questions.library import entries

        keywords, count = _keywords(args), 1 if args.repeat is None else args.repeat
        check_series(count, 0.0)
        is_one_file = args.repeat and args.out and Path(args.out).suffix.lower() == ".nc"
        is_numbered = args.repeat and args.out and not is_one_file
        paths = [options.numbered(args.out, n, count) for n in range(count)] if is_numbered else []
        for path in paths or filter(None, [args.out]):
            MaterialMap.check_destination(path, args.overwrite)
        library, view = entries(args.library), None
        maps: list[MaterialMap] = []
        summaries: list[dict[str, Any]] = []

        def add(found: MaterialMap) -> None:
            summaries.append(summary := found.summary())
            if view:
                view.show(found, f"map {len(summaries)} of {count}")
            if paths:
                summary["out"] = str(found.save(paths.pop(0), overwrite=args.overwrite))
            elif is_one_file:
                maps.append(found)
            if args.repeat and not args.json:
                tqdm.write(f"{len(summaries)}/{count} {results.describe(summary)}")

        with ExitStack() as undo:
            if args.live is not None:
                from profiles.views import MapView, on_show

                view = undo.enter_context(on_show(MapView, args.live or None))
            session = undo.enter_context(options.session_of(args))
            keywords |= {"reflectance": args.reflectance, "repeat": count}
            try:
                last: Any = session.classify(library, each=add, **keywords)
            finally:
                # If a series stops, the maps that are made are kept.
                out = {"out": str(save_series(maps, args.out, args.overwrite))} if maps else {}
            whole = last.summary() | out | {"frames": sum(one["frames"] for one in summaries)}
            if not args.repeat:
                results.deliver(args, last)
            elif args.json:
                options.print_json(whole | {"runs": summaries})
            else:
                print(results.describe(whole | {"answer": f"{len(summaries)} maps"}))


class Measure:
    """Measure the spectrum of a region, or the image that a filter would give."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        wanted = parser.add_mutually_exclusive_group(required=True)
        wanted.add_argument(
            "--region",
            type=int,
            nargs=4,
            metavar=("R0", "R1", "C0", "C1"),
            help="the mean spectrum of this box, without R1 and C1",
        )
        wanted.add_argument(
            "--response", metavar="FILE", help="the image under this response, which may be signed"
        )
        wanted.add_argument(
            "--band",
            type=float,
            nargs=2,
            metavar=("CENTRE", "WIDTH"),
            help="the image through a Gaussian filter, in nanometres",
        )
        frames = "(default: 9 for a spectrum, 2 for an image)"
        _add_shared(parser, frames, "write the answer: .npz, .npy, .nc, .png, or a spectrum's .csv")

    @staticmethod
    def run(args: Namespace) -> None:
        from krism import questions
        from krism.cube.selection import mask_of
        from krism.questions.filters import weights_of

        keywords, optics = _keywords(args), options.profile_of(args).design.optics
        shape = optics.rows, optics.columns
        if args.region:
            method, subject = "measure_spectrum", mask_of(args.region, shape)
        else:
            response = tuple(args.band) if args.band else args.response
            method, subject = "measure_image", weights_of(response, optics.wavelengths_nm)
        if args.out:
            questions.check_destination(method, args.out, args.overwrite)
        with options.session_of(args) as session:
            found = getattr(session, method)(subject, **keywords)
        results.deliver(args, found)
