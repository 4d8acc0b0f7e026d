"""Flags that several commands share, and what they open."""

import json
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.methods.spec import OPTIONS

if TYPE_CHECKING:
    from argparse import _ActionsContainer

    from profiles.catalog.collection import Runs
    from profiles.profile import Profile
    from profiles.session import Session

SIMULATION_FLAGS = ("seed", "scene", "stretch", "pattern_diffraction", "realistic")
RUN_HELP = "a uid, its prefix, a scan number, or `last`"


def add_profile(parser: ArgumentParser, default: str = "$KRISM_PROFILE, or else sim") -> None:
    """--profile, and the flags of a simulated bench."""
    parser.add_argument("--profile", help=f"sim, sim-small or a TOML file (default: {default})")
    parser.add_argument(
        "--allow-for-diffraction",
        action=BooleanOptionalAction,
        help="plan and reconstruct for codes that change the blur, which is the default",
    )
    simulated = parser.add_argument_group("simulated bench")
    simulated.add_argument("--seed", type=int, help="draws the hidden errors; 0 is built to design")
    simulated.add_argument("--scene", help="a built-in one such as texture or lasers:3, or a file")
    simulated.add_argument(
        "--stretch",
        action="store_true",
        default=None,
        help="map the file's bands onto the waveband",
    )
    simulated.add_argument(
        "--pattern-diffraction",
        action=BooleanOptionalAction,
        help="codes change the blur, by default",
    )
    simulated.add_argument(
        "--realistic",
        nargs="?",
        const=True,
        type=lambda names: [name.strip() for name in names.split(",")],
        metavar="EFFECTS",
        help="give the parts the flaws of real ones: all, or those named, with commas between",
    )


def add_catalog(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--catalog",
        help="a folder or a Tiled URL (default: $KRISM_CATALOG, the profile's, or the user's own)",
    )


def add_session(parser: ArgumentParser, **profile: str) -> None:
    add_profile(parser, **profile)
    add_catalog(parser)
    parser.add_argument(
        "--attach", action="store_true", help="use a simulated profile's running `krism ioc`"
    )


def add_run_options(
    parser: ArgumentParser, group: "_ActionsContainer", names: Iterable[str]
) -> None:
    """The flags of every command that makes a run, and in `group` those of the named options."""
    parser.add_argument(
        "--nominal", action="store_true", help="trust the design values, with no calibration"
    )
    parser.add_argument("--sample", default="", help="the sample's name")
    parser.add_argument("--notes", default="", help="free text, stored with the run")
    add_keywords(parser, "--metadata", "more to store with the run, such as batch=7")
    for name in names:
        about = OPTIONS[name]
        kind = {"type": int, "nargs": 4} if about["kind"] is tuple else {"type": about["kind"]}
        described = {"metavar": about["metavar"], "help": about["meaning"], **kind}
        group.add_argument(about["flag"], dest=name, **described)


def run_options(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The plan's keywords, from the flags of `add_run_options`."""
    given = {name: getattr(args, name) for name in (*names, "nominal", "sample", "notes")}
    return {k: v for k, v in given.items() if v is not None} | {"md": dict(args.metadata)}


def numbered(out: str, index: int, count: int) -> Path:
    """The file for the result at `index`, from 0, in a series of `count`."""
    path = Path(out)
    return path.with_stem(f"{path.stem}-{index + 1:0{max(len(str(count)), 3)}}")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_out(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--out", metavar="FILE", help=meaning)
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def add_keywords(parser: "_ActionsContainer", flag: str, meaning: str) -> None:
    """A flag that can be repeated, each time with NAME=VALUE. `dict()` of it gives the pairs."""
    pair = partial(_keyword, as_typed=flag == "--metadata")
    parser.add_argument(
        flag, metavar="NAME=VALUE", type=pair, action="append", default=[], help=meaning
    )


def _keyword(text: str, as_typed: bool) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    hooks: dict[str, Any] = {"parse_int": _number, "parse_float": _number, "parse_constant": str}
    try:
        return name, json.loads(value, **hooks if as_typed else {})
    except (ValueError, RecursionError):
        return name, value


def _number(text: str) -> int | float | str:
    """A number only if it prints as it was typed: a version 1.10 or a lot 12e3 is text."""
    number = json.loads(text)
    return number if str(number) == text and abs(number) < 2**63 else text


def profile_of(args: Namespace) -> "Profile":
    from profiles.profile import load_profile

    flags = (*SIMULATION_FLAGS, "allow_for_diffraction")
    return load_profile(args.profile, **{name: getattr(args, name) for name in flags})


@contextmanager
def session_of(args: Namespace, restarts: int = 0) -> Iterator["Session"]:
    """The session that `add_session`'s flags name, with progress bars. Ctrl-C ends a run."""
    from profiles.session import Session

    settings = {"attach": args.attach, "interactive": False, "restarts": restarts}
    with Session(profile_of(args), args.catalog, **settings) as session:
        # A simulated bench has loaded while the session imported these.
        import ophyd
        from bluesky.utils import RunEngineInterrupted

        if dispatcher := ophyd.get_cl().get_dispatcher():
            # At exit ophyd waits for up to this long.
            dispatcher.debug_monitor_interval = 0.1
        session.show_progress()
        try:
            yield session
        except RunEngineInterrupted as pause:
            interrupt = KeyboardInterrupt()
            interrupt.__notes__ = getattr(pause, "__notes__", [])
            raise interrupt from None


def catalog_location(args: Namespace) -> str:
    from profiles import locations

    if getattr(args, "profile", None):
        return locations.catalog_location(args.catalog, profile_of(args).catalog)
    return locations.catalog_location(args.catalog)


def catalog_of(args: Namespace, **how: bool) -> "Runs":
    """The catalog, for a command that needs no instrument. `how` is as for `open_runs`."""
    from profiles.catalog.runs import open_runs

    return open_runs(catalog_location(args), **how)


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help=RUN_HELP)


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(values, allow_nan=False))
