"""Make a start-up folder for bluesky-queueserver.

It is a copy of the one that krism ships, since the queue server writes there and you may edit it.
"""

import shutil
from argparse import ArgumentParser, Namespace
from pathlib import Path

from krism.errors import InputError

SHIPPED = Path(__file__).parents[1] / "queueserver" / "startup"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="a new or empty folder")


def run(args: Namespace) -> None:
    folder = Path(args.folder).expanduser()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is taken; name a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    for source in SHIPPED.iterdir():
        if source.is_file():
            shutil.copyfile(source, folder / source.name)
    print(
        f"The start-up folder is {folder}. Set KRISM_PROFILE, and run these there, "
        "each in its own terminal:\n"
        "  redis-server --bind 127.0.0.1\n"
        "  start-re-manager --config manager.yaml --startup-dir .\n"
        "  qserver environment open"
    )
