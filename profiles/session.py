"""A session: an instrument's devices, a RunEngine, and the catalog that stores every run."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from krism.errors import KrismError, KrismWarning
from profiles.connection import Connection
from profiles.locations import catalog_location
from profiles.profile import Profile, load_profile

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from profiles.operator import Ask

T = TypeVar("T")


class Session:
    """Use `open_session`. Its attributes are `RE`, `instrument`, `catalog` and `profile`."""

    def __init__(
        self,
        profile: Profile,
        catalog: str | Path | None = None,
        *,
        attach: bool = False,
        ask: "Ask | None" = None,
        interactive: bool = True,
    ) -> None:
        self.profile = profile
        self.location = catalog_location(catalog, profile.catalog)
        with ExitStack() as undo:
            self.connection = undo.enter_context(Connection(profile, attach=attach))
            # These take seconds to import, during which the simulated bench loads.
            from profiles.catalog.opening import open_catalog
            from profiles.catalog.writer import CatalogWriter
            from profiles.engine import build_engine, stop_engine

            self.catalog = undo.enter_context(open_catalog(self.location, create=True))
            self.writer = CatalogWriter(self.catalog)
            undo.callback(self.writer.close)
            self.instrument = self.connection.open(self.catalog)
            self.RE = build_engine(self, ask=ask, interactive=interactive)
            undo.callback(stop_engine, self.RE)
            self._adopt_calibration()
            self._doubt_what_was_left_in_the_beam()
            self._undo = undo.pop_all()
        for notice in self.connection.notices:
            warnings.warn(notice, KrismWarning, stacklevel=2)

    def _adopt_calibration(self) -> None:
        from plans.in_force import calibration_in_force

        # With none in force, `mode` uses the design's voltages.
        with suppress(KrismError):
            self.instrument.drive = calibration_in_force(self.instrument, False).calibration.drive

    def _doubt_what_was_left_in_the_beam(self) -> None:
        """Calibration ends by having the scene put back, unless it was cut short."""
        from profiles.catalog.lookup import summaries

        by_hand = self.instrument.placed_by_hand
        if self.profile.simulation or by_hand.keys() <= self.instrument.parts.keys():
            return
        newest = next(summaries(self.catalog, instrument=self.instrument.label), None)
        if newest and (
            newest["kind"] == "alignment"
            or (newest["kind"] == "calibration" and newest["status"] != "finished")
        ):
            by_hand.update(dict.fromkeys(by_hand, "unknown"))

    def run(self, plan: Any) -> Any:
        """Run a plan, and return what the plan itself returns."""
        returned = []

        def keeping_result() -> Any:
            returned.append((yield from plan))

        self.RE(keeping_result())
        return returned[0] if returned else None

    def acquire(self, **arguments: Any) -> "LowRankCube":
        """Run `plans.acquire` with these arguments, and reconstruct with the defaults."""
        from plans.acquisition import acquire

        return self.run(acquire(self.instrument, **arguments)).acquisition.reconstruct()

    def replay(self, run: str | int = "last", **options: Any) -> "LowRankCube":
        """A stored run's cube. `run` is a uid, its prefix, a scan number or "last"."""
        from plans.results import replay
        from profiles.catalog.lookup import find_run

        return replay(find_run(self.catalog, run), **options)

    def show_progress(self) -> None:
        from profiles.progress import FrameProgress

        self.RE.subscribe(FrameProgress())

    def own(self, resource: AbstractContextManager[T]) -> T:
        """Enter a context that ends with the session."""
        return self._undo.enter_context(resource)

    def close(self) -> None:
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Session on {self.profile.label!r}>"


def open_session(
    profile: str | Path | None = None,
    catalog: str | Path | None = None,
    *,
    seed: int | None = None,
    scene: str | Path | None = None,
    stretch: bool | None = None,
    pattern_diffraction: bool | None = None,
    realistic: bool | Sequence[str] | None = None,
    attach: bool = False,
    ask: "Ask | None" = None,
) -> Session:
    """Connect to a profile's instrument and open its catalog. Close it, or use it in a `with`.

    The arguments are the command line's flags. A simulated profile gets an IOC of its own.
    ask: is given each request to the operator, and returns once it is done. By default, `input`.
    """
    bench = {"seed": seed, "scene": scene, "stretch": stretch, "realistic": realistic}
    loaded = load_profile(profile, **bench, pattern_diffraction=pattern_diffraction)
    return Session(loaded, catalog, attach=attach, ask=ask)
