"""Open a catalog's runs, or say why not. There is no fallback to temporary storage."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from krism.errors import InputError, KrismError
from profiles.catalog.collection import Runs
from profiles.catalog.folder import FolderRuns
from profiles.catalog.messages import URL_SCHEMES, cause_of, shown


def open_runs(location: str | os.PathLike[str], *, create: bool = False, warn: bool = True) -> Runs:
    """The runs in a folder, on a Tiled server, or in a file from `krism pack`.

    Only a server needs Tiled to be imported. `create` opens a folder for writing, and makes it if
    there is none. `warn=False` says nothing of a damaged index.
    """
    location = os.fspath(location)
    with explaining(location), ExitStack() as undo:
        runs: Runs
        if location.lower().startswith(URL_SCHEMES):
            from profiles.catalog.server import ServerRuns

            runs = undo.enter_context(ServerRuns(location))
            # A server that cannot answer this would fail later, with the hardware running.
            len(runs)
        elif "://" in location or shown(location) != location:
            raise InputError(f"the catalog {shown(location)} is neither a folder nor http(s)")
        elif (path := Path(location).expanduser()).is_file() and not create:
            runs = undo.enter_context(_in_pack(path))
        else:
            runs = folder = FolderRuns(path)
            folder.prepare_for_writing() if create else folder.prepare_for_reading(warn)
        undo.pop_all()
        return runs


@contextmanager
def explaining(location: str) -> Iterator[None]:
    try:
        yield
    except (KrismError, Warning):
        raise
    except Exception as error:
        remedy = (
            "check the address, and that TILED_API_KEY is set"
            if location.startswith(URL_SCHEMES)
            else "check the folder and its permissions, or name another with --catalog"
        )
        raise KrismError(
            f"cannot open the catalog {shown(location)} ({cause_of(error)}); {remedy}"
        ) from None


def _in_pack(path: Path) -> Runs:
    from profiles.catalog.packing import add_pack

    with ExitStack() as undo:
        scratch = tempfile.TemporaryDirectory(prefix="krism-", ignore_cleanup_errors=True)
        runs = FolderRuns(Path(undo.enter_context(scratch)))
        runs.prepare_for_writing()
        add_pack(path, runs)
        runs.is_packed = True
        runs.undo.push(undo.pop_all())
    return runs
