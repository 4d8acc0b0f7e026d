"""The `krism` command."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any, NoReturn

from krism.errors import KrismError, KrismWarning

COMMANDS = (
    *("demo", "shell", "calibrate", "acquire"),
    *("runs", "replay", "resume", "report", "compare", "pack", "unpack"),
    *("ioc", "doctor", "queue", "aperture"),
)
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see `{self.prog} --help`\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="krism",
        description="Run an adaptive hyperspectral imager, real or simulated.",
        epilog="Start with `krism demo`. Set KRISM_DEBUG=1 to see tracebacks and logs.",
    )
    parser.add_argument("--version", action="version", version=f"krism {version('krism')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"profiles.commands.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(handler=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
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
    except Exception as error:
        return _fail(f"unexpected {error!r}; run again with KRISM_DEBUG=1 for the traceback")


def _fail(message: str, status: int = 1) -> int:
    print("krism:", *message.split(), file=sys.stderr)
    return status


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, KrismWarning):
        from tqdm import tqdm

        tqdm.write(f"warning: {message}", file=sys.stderr)
