"""The `krism` command."""

import argparse
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from inspect import cleandoc
from typing import Any, NoReturn

from krism.errors import KrismError, KrismWarning

COMMANDS = (
    *("demo", "shell", "calibrate", "acquire"),
    *("runs", "replay", "resume", "report", "compare", "pack", "unpack", "verify", "delete"),
    *("init", "ioc", "doctor", "queue", "aperture"),
)
DRIVING_COMMANDS = ("demo", "calibrate", "acquire", "resume")
# A command has a module of its name, or else a class of that name in the module given here.
SHARED_MODULES = dict.fromkeys(("runs", "pack", "unpack", "verify", "delete"), "catalog")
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
        command.set_defaults(handler=module.run)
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
    args = build_parser(words[0] if words else None).parse_args(words)
    if os.environ.get("KRISM_DEBUG"):
        logging.basicConfig(level=logging.INFO)
        return args.handler(args) or 0
    # The RunEngine logs a traceback for each failure that it also raises.
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return args.handler(args) or 0
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except BrokenPipeError:
        # The reader has what it wanted, as with `krism runs | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (KrismError, OSError) as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory; close other programs, or use fewer pixels or bands")
    except Exception as error:
        return _fail(f"unexpected {error!r}; run again with KRISM_DEBUG=1 for the traceback")


def _fail(message: str, status: int = 1) -> int:
    print("krism:", *_without_keys(message).split(), file=sys.stderr)
    return status


def _without_keys(message: str) -> str:
    return re.sub(r"(?i)(api_key=)[^\s&'\"]+", r"\1...", message)


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, KrismWarning):
        from tqdm import tqdm

        tqdm.write(f"warning: {message}", file=sys.stderr)
