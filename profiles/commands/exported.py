"""For commands whose RUN may also be the file of an exported result."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from krism.errors import InputError
from profiles.commands import options, results

if TYPE_CHECKING:
    from krism.cube import LowRankCube

RUN_OR_FILE_HELP = f"{options.RUN_HELP}; or a result's .npz, .nc, .h5 or .mat file"


def cube_in_file(name: str, args: Namespace) -> "LowRankCube | None":
    """None if the name is a run's, since those have no suffix."""
    if not Path(name).suffix:
        return None
    from krism.files.results import read_result

    if results.reconstruction_of(args).keys() - {"rank"}:
        raise InputError("a file holds no frames to reconstruct again; give its run instead")
    cube = read_result(name)
    return cube if args.rank is None else cube.truncated(args.rank)


def announce_page(path: Path, args: Namespace) -> None:
    """Say where a page was written, and show it if --open was given."""
    if not args.json:
        print(f"report written to {path}")
    if args.open:
        import webbrowser

        webbrowser.open(path.resolve().as_uri())
