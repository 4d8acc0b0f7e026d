"""Design the coded aperture: search for its code, check its size, and draw its mask."""

import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError, KrismWarning
from profiles.commands import options

if TYPE_CHECKING:
    from krism.aperture.comparison import Trial
    from krism.instrument.design import Design, OpticsDesign

_HEURISTIC_FLAGS = ("heuristic", "seed", "rounds")
SEARCH_FLAGS = ("objective", "alpha", "min_throughput", "time_budget_s", *_HEURISTIC_FLAGS)
OPTICS_FLAGS = {
    "focal_length_mm": "of the relay lenses (100)",
    "grooves_per_mm": "of the grating (300)",
    "aperture_height_mm": "the length of the slits (6.4)",
    "min_nm": "the blue end of the waveband (400)",
    "max_nm": "the red end (700)",
}
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_COLUMNS = {
    "throughput": ("throughput", "{:.0%}"),
    "min_dft": ("min |DFT|", "{:.3f}"),
    "every_lag": ("every lag", "{}"),
    "side_lobe_ratio": ("side lobe", "{:.3f}"),
    "spectrum_psnr_db": ("spectrum dB", "{:.1f}"),
    "target_psnr_db": ("target dB", "{:.1f}"),
}


def add_arguments(parser: ArgumentParser) -> None:
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--bits", type=int, metavar="N", help="the code's length (32)")
    length.add_argument("--code", help="skip the search, and take this string of 0 and 1")
    parser.add_argument("--bands", type=int, metavar="B", help="the spectrum's length (256)")
    _add_search(parser.add_argument_group("search").add_argument)
    _add_bench(parser)
    add = parser.add_argument_group("output").add_argument
    add("--sizing", action="store_true", help="skip the search, and give the limits on its size")
    add("--svg", metavar="FILE", help="write the mask at true scale")
    add("--compare", action="store_true", help="compare with an M-sequence, a slit and no mask")
    add("--figure", metavar="FILE", help="draw that comparison: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace files that exist")
    options.add_keywords(parser, "--against", "compare with this code too, such as mine=1101")
    options.add_json(parser)


def _add_search(add: Any) -> None:
    add(
        "--objective",
        help="invertible (the default), weighted, compact, or error: the least expected error "
        "of a whole acquisition",
    )
    add(
        "--light",
        type=float,
        metavar="SHARE",
        help="the share of the well that the brightest pixel fills in a frame's time, with no "
        "mask (1); it selects --objective error",
    )
    add("--alpha", type=float, help="the weight of min |DFT| in weighted and compact (0.5)")
    add("--min-throughput", type=float, metavar="SHARE", help="the least share of open bits, 0-1")
    add("--heuristic", action="store_true", default=None, help="up to 128 bits, with no proof")
    add(
        "--time-budget",
        dest="time_budget_s",
        type=float,
        metavar="SECONDS",
        help="how long the heuristic runs (10), or the longest exact search to accept (3600)",
    )
    add("--seed", type=int, help="of the heuristic (0)")
    add("--rounds", type=int, help="stop the heuristic after this many, to repeat a search")


def _add_bench(parser: ArgumentParser) -> None:
    bench = parser.add_argument_group("bench", "The defaults are the paper's, or the profile's.")
    bench.add_argument("--profile", help="take the design values from sim, sim-small or a file")
    pitch = bench.add_mutually_exclusive_group()
    pitch.add_argument("--bit-width-um", type=float, metavar="X", help="the width of a bit (100)")
    pitch.add_argument("--resolution-nm", type=float, metavar="X", help="sets the width of a bit")
    for name, meaning in {**OPTICS_FLAGS, "pixel_um": "the pitch of binned pixels (15)"}.items():
        bench.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)
    for flag, default, meaning in (
        ("--lens-aperture-mm", 25.0, "the relay lenses' clear diameter (25)"),
        ("--grating-mm", 12.5, "the width of the image on the grating (12.5)"),
    ):
        bench.add_argument(flag, type=float, metavar="X", default=default, help=meaning)


def run(args: Namespace) -> None:
    from krism.aperture.mask import profile_lines
    from krism.instrument.design import Design
    from profiles.profile import load_profile

    _check_flags(args)
    design = Design() if args.profile is None else load_profile(args.profile).design
    optics = _optics(args, design.optics)
    pixel_um = design.camera.pixel_um if args.pixel_um is None else args.pixel_um
    # Whatever can be refused is refused before a search that may be long.
    result = _sizing(args, optics, pixel_um, design)
    comparing = args.compare or args.figure or args.against
    rivals = _rivals(args, optics, pixel_um) if comparing else {}
    if not args.sizing:
        camera = design.camera.model_copy(update={"pixel_um": pixel_um})
        found = _code(args, design.model_copy(update={"optics": optics, "camera": camera}))
        optics = optics.model_copy(update={"aperture_code": found["code"]})
        result = found | _sizing(args, optics, pixel_um, design)
        result["profile"] = profile_lines(optics)
    trials = []
    if comparing:
        from krism.aperture.comparison import compare_codes

        trials = compare_codes(optics, pixel_um, rivals)
        result["comparison"] = {trial.name: trial.measures for trial in trials}
    for message in result["warnings"]:
        warnings.warn(message, KrismWarning, stacklevel=1)
    if args.json:
        options.print_json(result)
    else:
        print(_describe(result))
    _write_files(args, optics, trials)


def _check_flags(args: Namespace) -> None:
    from krism.files.atomic import check_writable

    if args.light is not None and args.code is None:
        args.objective = args.objective or "error"
    searching = [name for name in SEARCH_FLAGS if getattr(args, name) is not None]
    if searching and (args.sizing or args.code is not None):
        raise InputError("--code and --sizing skip the search: leave out the search's options")
    if args.sizing and (args.svg or args.figure or args.compare or args.against):
        raise InputError("--sizing finds no code to draw or compare: leave it out")
    if args.alpha is not None and args.objective in (None, "invertible", "error"):
        raise InputError("--alpha weighs two terms: add --objective weighted or compact")
    if args.seed is not None and not (args.heuristic or args.objective == "error"):
        raise InputError("the exact search draws nothing at random: add --heuristic, or no --seed")
    if args.svg is not None and Path(args.svg).suffix.lower() != ".svg":
        raise InputError(f"the mask is an SVG, so its name must end in .svg, not {args.svg!r}")
    if args.figure is not None and Path(args.figure).suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"the figure's name must end in one of {', '.join(FIGURE_SUFFIXES)}")
    paths = [check_writable(name, args.overwrite) for name in (args.svg, args.figure) if name]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--svg and --figure name the same file: give each its own")


def _optics(args: Namespace, start: "OpticsDesign") -> "OpticsDesign":
    """The design that the flags ask for. Unless a code is given, every bit is open."""
    from krism.aperture.codes import Objective, parse_code

    bits = len(start.aperture_code if args.code is None else parse_code(args.code))
    bits = bits if args.bits is None else args.bits
    given = {name: getattr(args, name) for name in (*OPTICS_FLAGS, "bit_width_um", "bands")}
    optics = _changed(start, {name: value for name, value in given.items() if value is not None})
    if args.resolution_nm is not None:
        if not 0 < args.resolution_nm <= optics.max_nm - optics.min_nm:
            raise InputError("--resolution-nm must be above 0, and no wider than the waveband")
        width_um = float(f"{args.resolution_nm * optics.dispersion_um_per_nm:.6g}")
        optics = _changed(optics, {"bit_width_um": width_um})
    code = args.code or "1" * Objective(bits, optics.bands).bits
    return _changed(optics, {"aperture_code": code})


def _changed(optics: "OpticsDesign", changes: dict[str, Any]) -> "OpticsDesign":
    from pydantic import ValidationError

    try:
        return optics.model_validate(optics.model_dump() | changes)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = "".join(f"--{str(name).replace('_', '-')}: " for name in fault["loc"])
        raise InputError(flag + fault["msg"].removeprefix("Value error, ").lower()) from None


def _sizing(
    args: Namespace, optics: "OpticsDesign", pixel_um: float, design: "Design"
) -> dict[str, Any]:
    from pydantic import ValidationError

    from krism.aperture.mask import size_aperture

    sizing = asdict(size_aperture(optics, pixel_um, args.lens_aperture_mm, args.grating_mm))
    notes = list(sizing.pop("warnings"))
    if args.profile is not None:
        try:
            design.model_validate(dict(design) | {"optics": optics})
        except ValidationError as error:
            cause = error.errors()[0]["ctx"]["error"]
            notes.append(f"{cause}, so the profile would be refused; use fewer or narrower bits")
    size = {"bits": len(optics.aperture_code), "bit_width_um": optics.bit_width_um}
    return size | {"bands": optics.bands, "sizing": sizing, "warnings": notes}


def _rivals(args: Namespace, optics: "OpticsDesign", pixel_um: float) -> dict[str, str]:
    from krism.aperture.codes import code_text, parse_code
    from krism.aperture.comparison import check_comparable

    rivals = {name: code_text(parse_code(str(code))) for name, code in args.against}
    check_comparable(optics, pixel_um, rivals)
    return rivals


def _code(args: Namespace, design: "Design") -> dict[str, Any]:
    from krism.aperture import search
    from krism.aperture.codes import measures

    optics = design.optics
    light = {"light": 1.0 if args.light is None else args.light}
    if args.code is not None:
        result = measures(optics.code_bits, optics.bands)
        if args.light is None:
            return result
        from krism.aperture.expected_error import ExpectedError

        psnr_db = ExpectedError(optics, design.camera, args.light).psnr_db(optics.code_bits)
        return result | light | {"expected_psnr_db": psnr_db}
    given = {name: value for name in SEARCH_FLAGS if (value := getattr(args, name)) is not None}
    by_error = args.objective == "error"
    bench: dict[str, Any] = {"light": args.light, "design": design if by_error else None}
    found = search(len(optics.aperture_code), optics.bands, **given, **bench)
    return measures(found.code, optics.bands) | {
        "objective": given.get("objective", "invertible"),
        "score": found.score,
        "proven_optimal": found.proven_optimal,
        **({} if found.proven_optimal else {"seed": args.seed or 0, "rounds": found.rounds}),
        **(light | {"expected_psnr_db": found.score} if by_error else {}),
    }


def _write_files(args: Namespace, optics: "OpticsDesign", trials: list["Trial"]) -> None:
    from krism.aperture.mask import mask_svg
    from krism.files.atomic import drafts_of

    if args.svg:
        with drafts_of(args.svg, overwrite=args.overwrite) as (draft,):
            draft.write_text(mask_svg(optics, args.lens_aperture_mm), encoding="utf-8")
    if args.figure:
        from krism.aperture.comparison import comparison_figure

        with drafts_of(args.figure, overwrite=args.overwrite) as (draft,):
            comparison_figure(trials).savefig(draft, format=Path(args.figure).suffix[1:].lower())


def _describe(result: dict[str, Any]) -> str:
    """The text for a result of `krism aperture`."""
    parts = [_aligned(_code_rows(result) + _sizing_rows(result))]
    if "comparison" in result:
        parts.append(_comparison(result["comparison"]))
    if "profile" in result:
        parts.append(f"# For the profile\n{result['profile']}")
    return "\n\n".join(parts)


def _code_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if "code" not in result:
        return []
    ones = result["code"].count("1")
    rows = [
        ("code", result["code"]),
        ("search", _standing(result)),
        ("min |DFT|", f"{result['min_dft']:.5f} for {result['bands']} bands"),
        ("throughput", f"{result['throughput']:.0%}, {ones} of {result['bits']} bits"),
        ("lags", "all non-zero" if result["every_lag"] else "some are zero: the MTF has gaps"),
        ("side lobe", f"{result['side_lobe_ratio']:.3f} of the PSF's peak"),
    ]
    if "expected_psnr_db" in result:
        expected = f"{result['expected_psnr_db']:.1f} dB PSNR on a model scene"
        rows.append(("expected", f"{expected}, at a light of {result['light']:g}"))
    return rows


def _standing(result: dict[str, Any]) -> str:
    if "score" not in result:
        return "none: the code was given"
    score = f"{result['objective']} score {result['score']:.5f}"
    if result["proven_optimal"]:
        return f"exact, proven optimal; {score}"
    repeat = f"--seed {result['seed']} --rounds {result['rounds']} repeats it"
    return f"heuristic, not proven optimal; {score}; {repeat}"


def _sizing_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    size = result["sizing"]
    lengths = _range(size["min_bits"], size["max_bits"], "bits")
    widths = _range(size["min_bit_width_um"], size["max_bit_width_um"], "um")
    return [
        ("resolution", f"{size['resolution_nm']:.3g} nm a bit, {size['resolved_bands']} in all"),
        ("rainbow", f"{size['rainbow_mm']:.2f} mm wide; the relays pass {size['clear_mm']:.2f} mm"),
        (
            "MTF",
            f"ends at {size['cutoff_per_mm']:.1f} cycles/mm in the red; "
            f"the pixels sample up to {size['nyquist_per_mm']:.1f}",
        ),
        ("code length", f"at {result['bit_width_um']:g} um a bit, {lengths}"),
        ("bit width", f"at {result['bits']} bits, {widths}"),
    ]


def _range(least: float, most: float, unit: str) -> str:
    if least <= most:
        return f"from {least:.4g} to {most:.4g} {unit}"
    return f"none suits: the pixels need {least:.4g} {unit}, and the relays pass {most:.4g}"


def _comparison(codes: dict[str, dict[str, Any]]) -> str:
    rows = [("", *(title for title, _ in _COLUMNS.values()))]
    for name, values in codes.items():
        cells = (form.format(values[key]) for key, (_, form) in _COLUMNS.items())
        rows.append((name, *({"True": "yes", "False": "no"}.get(cell, cell) for cell in cells)))
    return _aligned(rows) + "\n(PSNR after deconvolution, at equal exposure time)"


def _aligned(rows: list[Any]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
