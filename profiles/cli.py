"""The `krism` command."""

import argparse
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from inspect import cleandoc
from typing import Any, NoReturn

from krism.errors import KrismError, KrismWarning
from krism.plugins import suggestion

COMMANDS = (
    *("demo", "shell", "calibrate", "align", "acquire", "classify", "measure"),
    *("runs", "replay", "resume", "report", "compare", "pack", "unpack", "verify", "delete"),
    *("init", "ioc", "doctor", "queue", "aperture"),
)
DRIVING_COMMANDS = ("demo", "calibrate", "align", "acquire", "classify", "measure", "resume")
# A command has a module of its name, or else a class of that name in the module given here.
SHARED_MODULES = dict.fromkeys(("runs", "pack", "unpack", "verify", "delete"), "catalog")
SHARED_MODULES |= dict.fromkeys(("classify", "measure"), "questions")
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {_without_keys(message)}; see `{self.prog} --help`\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"krism {version('krism')}")
        parser.exit()


def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """The parser of every command, or of `only` one, which spares importing the others."""
    parser = _Parser(
        prog="krism",
        description="Run an adaptive hyperspectral imager, real or simulated.",
        epilog="Start with `krism demo`. Set KRISM_DEBUG=1 to see tracebacks and logs.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in [only] if only in COMMANDS else COMMANDS:
        module = import_module(f"profiles.commands.{SHARED_MODULES.get(name, name)}")
        module = getattr(module, name.title()) if name in SHARED_MODULES else module
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(
            name, help=summary, description=cleandoc(module.__doc__ or ""), allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(handler=module.run, parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # Windows redirects output in a code page that lacks most of Unicode.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0] in DRIVING_COMMANDS:
        # The matrices are small, and BLAS's idle threads spin on the core that the IOC needs.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        if argv is None:
            # Left to choose, ophyd would first load EPICS' own libraries, which KRISM does not use.
            os.environ.setdefault("OPHYD_CONTROL_LAYER", "caproto")
    if argv is None:
        # Tiled reads these on import. By default it tries a dead server again for 45 s.
        os.environ.setdefault("TILED_RETRY_ATTEMPTS", "5")
        os.environ.setdefault("TILED_RETRY_TIMEOUT", "10")
    args = _parsed(words)
    if os.environ.get("KRISM_DEBUG"):
        logging.basicConfig(level=logging.INFO)
        return args.handler(args) or 0
    # The RunEngine logs a traceback for each failure that it also raises.
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, set())
            return args.handler(args) or 0
    except KeyboardInterrupt as interrupt:
        return _fail("; ".join(["interrupted", *getattr(interrupt, "__notes__", ())]), INTERRUPTED)
    except BrokenPipeError:
        # The reader has what it wanted, as with `krism runs | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (KrismError, OSError) as error:
        return _fail(_as_typed(str(error), args.parser, words))
    except MemoryError:
        return _fail("out of memory; close other programs, or use fewer pixels or bands")
    except Exception as error:
        return _fail(f"unexpected {error!r}; run again with KRISM_DEBUG=1 for the traceback")


def _parsed(words: list[str]) -> argparse.Namespace:
    parser = build_parser(words[0] if words else None)
    if words and words[0] not in COMMANDS and (near := suggestion(words[0], COMMANDS)):
        parser.error(f"there is no command {words[0]!r}{near}")
    args, strays = parser.parse_known_args(words)
    if strays:
        flags = [flag for action in _actions(args.parser) for flag in action.option_strings]
        mistyped = next((word.partition("=")[0] for word in strays if word.startswith("-")), "")
        args.parser.error(
            f"unrecognized arguments: {' '.join(strays)}{suggestion(mistyped, flags)}"
        )
    return args


def _actions(parser: argparse.ArgumentParser) -> Iterator[argparse.Action]:
    for action in parser._actions:
        yield action
        if isinstance(action, argparse._SubParsersAction):
            for below in action.choices.values():
                yield from _actions(below)


def _as_typed(message: str, parser: argparse.ArgumentParser, words: Sequence[str]) -> str:
    """Call an argument by the flag that was typed for it, and not by its name in Python."""
    typed = {word.partition("=")[0] for word in words}
    for action in _actions(parser):
        for flag in typed.intersection(action.option_strings):
            # A name without an underscore is also a plain word, unless it opens a refusal.
            name = (
                rf"(?<![^\s(]){action.dest}\b(?![./'])"
                if "_" in action.dest
                else rf"^{action.dest}(?= must)"
            )
            message = re.sub(name + "(=)?", lambda found: flag + " " * bool(found[1]), message)  # noqa: B023
    return message


def _fail(message: str, status: int = 1) -> int:
    print("krism:", *_without_keys(message).split(), file=sys.stderr)
    return status


def _without_keys(message: str) -> str:
    return re.sub(r"(?i)(api_key=)[^\s&'\"]+", r"\1...", message)


def _show_warning(
    shown: set[str], message: Any, category: type[Warning], *_: Any, **__: Any
) -> None:
    """Each once, though a calibration's come before the run and again with the cube."""
    if issubclass(category, KrismWarning) and str(message) not in shown:
        from tqdm import tqdm

        shown.add(str(message))
        tqdm.write(f"warning: {message}", file=sys.stderr)
