"""A catalog as databroker presents it."""

import atexit
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from bluesky_tiled_plugins import CatalogOfBlueskyRuns

from profiles.catalog.clients import as_runs
from profiles.catalog.collection import Runs
from profiles.catalog.folder import FolderRuns
from profiles.catalog.runs import explaining, open_runs


class Catalog(CatalogOfBlueskyRuns):
    """A databroker catalog that can be closed. `folder` is None if it is on a server."""

    _release: Callable[[], None] | None = None

    @property
    def runs(self) -> Runs:
        """All of the catalog's runs, as KRISM's own commands read them."""
        return self.context.krism_runs

    @property
    def folder(self) -> Path | None:
        return self.runs.folder

    def close(self) -> None:
        """Release the folder's databases, or the connection to the server."""
        release, self._release = self._release, None
        if release:
            atexit.unregister(release)
            release()

    def __enter__(self) -> "Catalog":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_catalog(folder_or_url: str | os.PathLike[str], *, create: bool = False) -> Catalog:
    """Open a catalog for databroker.

    Args:
        folder_or_url: A folder, a Tiled server's URL, or a file from `krism pack`. A server's API
            key comes from the environment variable `TILED_API_KEY`.
        create: Open a folder for writing, and make it if there is none.

    Returns:
        The databroker catalog. `catalog[-1]`, a scan number or a uid gives a run, and `catalog.v1`
        the older interface. Close it, or use it in a `with`.
    """
    with explaining(os.fspath(folder_or_url)), ExitStack() as undo:
        runs = undo.enter_context(open_runs(folder_or_url, create=create, warn=False))
        if isinstance(runs, FolderRuns):
            from profiles.catalog.embedded import serving

            client = undo.enter_context(serving(runs))
        else:
            client = runs.client  # type: ignore[attr-defined]
        # It is how `plans.replay(catalog[-1])` reaches the run's own files and checksums.
        client.context.krism_runs = runs
        catalog = as_runs(client, Catalog)
        len(catalog)
        catalog._release = undo.pop_all().close
        # This also keeps it open for a run that outlives it, as in `open_catalog(folder)[-1]`.
        atexit.register(catalog._release)
        return catalog
