"""A run's frames again, as a lab would take and store them with stock Bluesky alone."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky import plans as bp
from bluesky_tiled_plugins import TiledWriter
from ophyd import Signal
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.server.app import build_app

from plans.records import record
from profiles.session import Session


class _PatternNumber(Signal):
    """Shows a pattern by its number, as `list_scan` copies its positions into the metadata."""

    def __init__(self, panel: Any, patterns: list[np.ndarray]) -> None:
        super().__init__(name="pattern_number", value=0)
        self._panel, self._patterns = panel, patterns

    def set(self, number: int, **_: Any) -> Any:
        self.put(number)
        return self._panel.set(self._patterns[number])


def plain_scan_seconds(session: Session, run: Any, folder: Path) -> float:
    """The time of one scan, until its last document is stored.

    It is handed the run's patterns and exposures, and so computes nothing.
    """
    instrument = session.instrument
    shots = [capture.shot for capture in record.captures_of(run)]

    def scan(count: int) -> Any:
        some = shots[:count]
        return bp.list_scan(
            [instrument.camera, instrument.lcos],
            *(_PatternNumber(instrument.lcos, [shot.levels for shot in some]), list(range(count))),
            *(instrument.mode, [shot.path for shot in some]),
            *(instrument.shutter, [int(shot.shutter_open) for shot in some]),
            *(instrument.camera.exposure_s, [shot.exposure_s for shot in some]),
        )

    folder.mkdir()
    # As `SimpleTiledServer` does, but with SQLite for the tables, since that one needs DuckDB.
    storage = [str(folder / "arrays"), f"sqlite:///{folder / 'tables.db'}"]
    tree = from_uri(
        f"sqlite:///{folder / 'catalog.db'}", init_if_not_exists=True, writable_storage=storage
    )
    with Context.from_app(build_app(tree)) as context:
        engine = RunEngine(context_managers=[])
        engine.subscribe(TiledWriter(from_context(context)))
        # The first write imports much of Tiled.
        engine(scan(1))
        instrument.mode.set("image").wait()
        began_s = time.perf_counter()
        engine(scan(len(shots)))
        took_s = time.perf_counter() - began_s
    instrument.park().wait()
    return took_s
