"""A session: an instrument's devices, a RunEngine, and the catalog that stores every run."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from krism.errors import KrismError, KrismWarning
from profiles.connection import CONNECT_DEADLINE_S, Connection
from profiles.locations import catalog_location
from profiles.profile import Profile, load_profile
from profiles.startup import import_ophyd_core
from profiles.termination import guarded

if TYPE_CHECKING:
    from bluesky import RunEngine

    from krism.cube import LowRankCube
    from profiles.catalog.opening import Catalog
    from profiles.operator import Ask

T = TypeVar("T")

RECONSTRUCTION_KEYWORDS = ("reflectance", "estimator", "rank", "spectral", "spatial")


class Session:
    """An instrument that is ready to run plans. `open_session` makes one.

    Args:
        profile: The loaded profile.
        catalog: A folder or a Tiled URL.
        attach: Connect a simulated profile to a running `krism ioc`.
        ask: Takes the place of the terminal for requests to the operator.
        interactive: False for a command. The first Ctrl-C then pauses a run, and not the second.
        RE: A RunEngine to use, in place of a new one.
        restarts: A simulated bench draws other noise for each value of this.

    Attributes:
        RE: The RunEngine.
        instrument: The whole instrument as one device. Its parts are its attributes.
        profile: The profile.
        runs: The stored runs, as KRISM's own plans read them. See also `catalog`.
        operator: Its `reading` is the live reading while a part is adjusted by hand.
    """

    def __init__(
        self,
        profile: Profile,
        catalog: str | Path | None = None,
        *,
        attach: bool = False,
        ask: "Ask | None" = None,
        interactive: bool = True,
        RE: "RunEngine | None" = None,
        restarts: int = 0,
    ) -> None:
        self.profile = profile
        self.location = catalog_location(catalog, profile.catalog)
        with ExitStack() as undo:
            self.connection = undo.enter_context(
                Connection(profile, attach=attach, restarts=restarts)
            )
            # These are slow to import, and meanwhile the simulated bench loads.
            if not interactive:
                import_ophyd_core()
            from profiles import engine
            from profiles.catalog.lookup import next_scan_id
            from profiles.catalog.runs import open_runs
            from profiles.catalog.writer import CatalogWriter
            from profiles.operator import Operator
            from profiles.stand_in import StandIn

            self.runs = undo.enter_context(open_runs(self.location, create=True))
            self.writer = CatalogWriter(self.runs)
            undo.callback(self.writer.close)
            self.instrument = self.connection.open(self.runs, wait=False)
            # The PVs connect while the plans load, with what a run needs of SciPy.
            import scipy.sparse  # noqa: F401

            from plans.in_force import calibration_in_force

            self.instrument.connect(CONNECT_DEADLINE_S)
            self.operator = Operator(ask, StandIn(self.instrument) if profile.simulation else None)
            self.RE = RE or undo.enter_context(
                engine.new_engine(
                    lambda: next_scan_id(self.runs), profile.origin, interactive=interactive
                )
            )
            simulator = self.connection.simulator
            undo.enter_context(
                engine.equipped(
                    self.RE,
                    self.instrument,
                    self.writer,
                    self.operator,
                    origin=profile.origin,
                    is_borrowed=RE is not None,
                    before_plan=simulator.revive if simulator else None,
                )
            )
            undo.enter_context(guarded(self._make_safe, self.close))
            # For `mode`, which else uses the design's voltages. KRISM's plans bring their own.
            if interactive:
                with suppress(KrismError):
                    active = calibration_in_force(self.instrument, nominal=False)
                    self.instrument.drive = active.calibration.drive
            self._doubt_what_was_left_in_the_beam()
            self._undo = undo.pop_all()
        for notice in self.connection.notices:
            warnings.warn(notice, KrismWarning, stacklevel=2)

    @cached_property
    def catalog(self) -> "Catalog":
        """The databroker catalog. It is opened when it is first used, which takes seconds."""
        from profiles.catalog.opening import open_catalog

        return self.own(open_catalog(self.location, create=True))

    def _make_safe(self) -> None:
        from profiles.engine import abort

        abort(self.RE)
        # A stock plan, or the user, may have left the shutter open.
        self.instrument.park().wait()

    def _doubt_what_was_left_in_the_beam(self) -> None:
        """Calibration ends by having the scene put back, unless it was cut short."""
        from profiles.catalog.lookup import summaries

        by_hand = {"filter_wheel", "target_holder", "shutter"} - self.instrument.parts.keys()
        if self.profile.simulation or not by_hand:
            return
        newest = next(summaries(self.runs, instrument=self.instrument.label), None)
        if newest and (
            newest["kind"] == "alignment"
            or (newest["kind"] == "calibration" and newest["status"] != "finished")
        ):
            self.instrument.placed_by_hand.update(dict.fromkeys(by_hand, "unknown"))

    def run(self, plan: Any) -> Any:
        """Run a plan.

        Args:
            plan: Any Bluesky plan.

        Returns:
            What the plan itself returns, where `RE(plan)` gives only the uids of its runs.
        """
        returned = []

        def keeping_result() -> Any:
            returned.append((yield from plan))

        self.RE(keeping_result())
        return returned[0] if returned else None

    def acquire(self, **arguments: Any) -> "LowRankCube":
        """Acquire a cube, and store the run.

        Args:
            **arguments: Those of `plans.acquire`. It also takes `reflectance`, `estimator`, `rank`,
                `spectral` and `spatial` for the reconstruction, as `replay` does. One that the
                method has itself, such as the `rank` of "rowcol", goes to the method.

        Returns:
            The cube.
        """
        from plans.acquisition import acquire, check_reconstruction, method_of

        method, own = method_of(arguments)
        options = {
            name: arguments.pop(name)
            for name in RECONSTRUCTION_KEYWORDS
            if name in arguments and name not in own
        }
        check_reconstruction(self.instrument, method, arguments.get("nominal", False), options)
        return self.run(acquire(self.instrument, **arguments)).acquisition.reconstruct(**options)

    def replay(self, run: Any = "last", **options: Any) -> "LowRankCube":
        """Reconstruct a stored run.

        Args:
            run: A uid, its prefix, a scan number, "last", or -1 for the last, -2 for the one
                before it, and so on.
            **options: Those of `plans.replay`.

        Returns:
            The cube.
        """
        from plans.records.results import replay
        from profiles.catalog.lookup import find_run

        return replay(find_run(self.runs, run), **options)

    def show_progress(self) -> None:
        """Show a progress bar for each run from now on."""
        from profiles.progress import FrameProgress

        self._undo.callback(self.RE.unsubscribe, self.RE.subscribe(FrameProgress()))

    def own(self, resource: AbstractContextManager[T]) -> T:
        """Enter a context that ends with the session.

        Args:
            resource: A context manager, such as a `LiveView`.

        Returns:
            What entering it gives.
        """
        return self._undo.enter_context(resource)

    def close(self) -> None:
        """Abort any open run, close the catalog, and stop a simulated IOC."""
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
    RE: "RunEngine | None" = None,
) -> Session:
    """Connect to a profile's instrument, and open its catalog.

    A simulated profile gets an IOC of its own. The five arguments from `seed` to `realistic` are
    for such a profile, and each that is not None replaces the key of that name in `[simulation]`.

    Args:
        profile: "sim", "sim-small" or a TOML file. By default `$KRISM_PROFILE`, or else "sim".
        catalog: A folder or a Tiled URL. By default `$KRISM_CATALOG`, else the profile's, else a
            folder in the user's data directory.
        seed: Draws the bench's hidden errors. Seed 0 is built to design.
        scene: "colour-checker", "texture", or a cube's file.
        stretch: Map the bands of the scene's file onto the waveband.
        pattern_diffraction: Let the pattern on the panel change the blur.
        realistic: True gives the parts every flaw of real ones, and a list the effects it names.
        attach: Connect a simulated profile to a running `krism ioc`.
        ask: Is given each request to the operator, and returns once it is done. By default the
            terminal asks.
        RE: A RunEngine of your own, to use in place of a new one. It keeps its metadata, its
            numbering and its subscribers, and only the runs of KRISM's plans go to `catalog`.

    Returns:
        The session. Close it, or use it in a `with` block.
    """
    loaded = load_profile(
        profile,
        seed=seed,
        scene=scene,
        stretch=stretch,
        pattern_diffraction=pattern_diffraction,
        realistic=realistic,
    )
    return Session(loaded, catalog, attach=attach, ask=ask, RE=RE)
