"""A session: an instrument's devices, a RunEngine, and the catalog that stores every run."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self, TypeVar

import plans
from krism.errors import InputError, KrismError, KrismWarning
from krism_devices.threads import in_background
from plans.documents import find_run
from profiles.connection import CONNECT_DEADLINE_S, Connection
from profiles.locations import catalog_location
from profiles.profile import Profile, load_profile
from profiles.termination import guarded

if TYPE_CHECKING:
    from bluesky import RunEngine

    from krism.cube import LowRankCube
    from krism.questions.algorithms import LiveBench
    from krism.questions.answers import FilteredImage, MaterialMap, RegionSpectrum
    from profiles.catalog.opening import Catalog
    from profiles.operator import Ask

T = TypeVar("T")

RECONSTRUCTION_KEYWORDS = ("reflectance", "estimator", "rank", "spectral", "spatial")
NEEDED_BY_A_RUN = (
    *("scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.sparse", "plans.acquisition"),
    *("krism.methods.block", "krism.estimators.gaussian.estimate", "profiles.catalog.layout"),
)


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
        self._bench: LiveBench | None = None
        self.location = catalog_location(catalog, profile.catalog)
        with ExitStack() as undo:
            self.connection = undo.enter_context(
                Connection(profile, attach=attach, restarts=restarts)
            )
            # These are slow to import, and meanwhile the simulated bench loads.
            self.connection.import_meanwhile("bluesky", "krism_devices.instrument", "plans.stubs")
            from profiles import engine
            from profiles.catalog.runs import next_scan_id, open_runs
            from profiles.catalog.writer import CatalogWriter
            from profiles.operator import Operator, StandIn

            self.runs = undo.enter_context(open_runs(self.location, create=True))
            self.writer = CatalogWriter(self.runs)
            undo.callback(self.writer.close)
            self.instrument = self.connection.open(self.runs, wait=False)
            if interactive or self.connection.simulator:
                self._prepare_first_run()
            self.connection.await_server()
            self.instrument.connect(CONNECT_DEADLINE_S)
            self.operator = Operator(ask, StandIn(self.instrument) if profile.simulation else None)
            self.RE = RE or undo.enter_context(
                engine.new_engine(
                    lambda: next_scan_id(self.runs), self.connection.origin, interactive=interactive
                )
            )
            simulator = self.connection.simulator
            undo.enter_context(
                engine.equipped(
                    self.RE,
                    self.instrument,
                    self.writer,
                    self.operator,
                    origin=self.connection.origin,
                    is_borrowed=RE is not None,
                    before_plan=simulator.revive if simulator else None,
                )
            )
            undo.enter_context(guarded(self._make_safe, self.close))
            self._doubt_what_was_left_in_the_beam()
            self._undo = undo.pop_all()
        for notice in self.connection.notices:
            warnings.warn(notice, KrismWarning, stacklevel=2)

    @cached_property
    def catalog(self) -> "Catalog":
        """The databroker catalog. It is opened when it is first used, which takes seconds."""
        from profiles.catalog.opening import open_catalog

        return self.own(open_catalog(self.location, create=True))

    def _prepare_first_run(self) -> None:
        """Load what an acquisition needs, while a simulated bench loads or the PVs connect."""
        self.connection.import_meanwhile(*NEEDED_BY_A_RUN)
        from krism.instrument.reduction import Reducer
        from krism.threads import one_blas_thread
        from plans.in_force import calibration_in_force

        for nominal in (False, True):
            with suppress(KrismError), one_blas_thread():
                calibration = calibration_in_force(self.instrument, nominal).calibration
                # For `mode`. KRISM's plans bring their own voltages.
                self.instrument.drive = calibration.drive
                calibration.optics()
                return Reducer(calibration).prepare(patterns=True)

    def _make_safe(self) -> None:
        from profiles.engine import abort

        if self._bench:
            with suppress(Exception):
                self._bench.close()
        abort(self.RE)
        # A stock plan, or the user, may have left the shutter open.
        self.instrument.park().wait()

    def _doubt_what_was_left_in_the_beam(self) -> None:
        """Calibration ends by having the scene put back, unless it was cut short."""
        from profiles.catalog.runs import summaries

        by_hand = {"filter_wheel", "target_holder", "shutter"} - self.instrument.parts.keys()
        if not by_hand:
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
        from plans.records.results import HeadStart

        method, own = method_of(arguments)
        options = {
            name: arguments.pop(name)
            for name in RECONSTRUCTION_KEYWORDS
            if name in arguments and name not in own
        }
        check_reconstruction(self.instrument, method, arguments.get("nominal", False), options)
        early = HeadStart(**options)
        arguments.setdefault("on_frames", early)
        return early.cube_of(self.run(acquire(self.instrument, **arguments)).acquisition)

    def classify(self, library: Any, **arguments: Any) -> "MaterialMap":
        """Find which material of a library is at each pixel, and store the run.

        Args:
            library: {name: a spectrum, its file, or (a cube, a region of it)}, or files.
            **arguments: Those of `plans.classify`, such as `max_frames` and `repeat`.

        Returns:
            The `names`, and each pixel's `labels` and `confidence`.
        """
        return self.run(plans.classify(self.instrument, library, **arguments))

    def measure_image(self, response: Any, **arguments: Any) -> "FilteredImage":
        """Measure the sharp image that a filter would give, and store the run.

        Args:
            response: A weight for each band, a data sheet, or (centre, width) in nanometres.
            **arguments: Those of `plans.measure_image`.

        Returns:
            The image's `values` and `error`, and the `response` that was really achieved.
        """
        return self.run(plans.measure_image(self.instrument, response, **arguments))

    def measure_spectrum(self, region: Any, **arguments: Any) -> "RegionSpectrum":
        """Measure a region's mean spectrum, and store the run.

        Args:
            region: True at the pixels to take, or a box (R0, R1, C0, C1) without R1 and C1.
            **arguments: Those of `plans.measure_spectrum`.

        Returns:
            The spectrum's `values` and `error`.
        """
        return self.run(plans.measure_spectrum(self.instrument, region, **arguments))

    @contextmanager
    def bench(
        self, nominal: bool = False, *, md: dict | None = None, **options: Any
    ) -> Iterator["LiveBench"]:
        """The instrument as a `krism.Bench`, for the length of a `with` block.

        Each frame is metered, and freed of the dark level and of stray light. All of them make one
        stored run, during which the RunEngine is busy. The shutter closes while nothing is asked.

        Args:
            nominal: Trust the profile's design values, in place of the newest calibration.
            md: Metadata for the start document.
            **options: As for `plans.classify`, such as `exposure_s` and `sample`.

        Yields:
            The bench, which has `image`, `spectrum` and `optics`.
        """
        from krism.questions.algorithms import LiveBench, asked
        from plans.acquisition import run_method
        from plans.in_force import calibration_in_force
        from plans.questions import spec_of
        from plans.records.results import optics_of
        from profiles.engine import off_the_main_thread

        instrument = self.instrument
        spec, md, detectors = spec_of(asked, {}, md, options)
        calibration = calibration_in_force(instrument, nominal).calibration
        optics = optics_of(calibration, {"codes_diffract": instrument.allow_for_diffraction})

        def run() -> Any:
            own = replace(spec, method=partial(asked, bench=bench))
            plan = run_method(instrument, own, nominal=nominal, detectors=detectors, md=md)
            with off_the_main_thread(self.RE):
                return self.run(plan)

        if self._bench or self.RE.state != "idle":
            raise InputError("the RunEngine is busy; end its plan, or the other bench, first")
        bench = self._bench = LiveBench(
            optics, lambda: in_background(run, "bench"), lambda: instrument.park().wait()
        )
        try:
            yield bench
        finally:
            self._bench = None
            acquired = bench.close()
        for doubt in acquired.acquisition.warnings if acquired else ():
            warnings.warn(doubt, KrismWarning, stacklevel=3)

    def set_scene(self, scene: Any, *, stretch: bool | None = None) -> None:
        """Put another scene before a simulated bench. Its calibrations still hold.

        Args:
            scene: A built-in scene's name, a cube's file, a cube, or an array (rows, columns,
                bands) whose bands span the waveband evenly.
            stretch: Map the scene's bands onto the waveband. By default, as before.
        """
        named = self.own(_named(scene, self.profile))
        notices = self.connection.set_scene(named, stretch=stretch)
        self.profile = self.connection.profile
        for notice in notices:
            warnings.warn(notice, KrismWarning, stacklevel=2)

    def replay(self, run: Any = "last", **options: Any) -> Any:
        """Reconstruct a stored run, or read a stored question's answer again.

        Args:
            run: A uid, its prefix, a scan number, "last", or -1 for the last, -2 for the one
                before it, and so on.
            **options: Those of `plans.replay`.

        Returns:
            The cube, or the answer.
        """
        from plans.records.results import KIND, replay

        return replay(find_run(self.runs, run, KIND), **options)

    def show_progress(self) -> None:
        """Show a progress bar for each run from now on."""
        from profiles.engine import subscribed
        from profiles.progress import FrameProgress

        self.own(subscribed(self.RE, FrameProgress()))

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
    scene: Any = None,
    stretch: bool | None = None,
    pattern_diffraction: bool | None = None,
    realistic: bool | Sequence[str] | None = None,
    allow_for_diffraction: bool | None = None,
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
        scene: As for `Session.set_scene`: a name such as "texture", a file, a cube or an array.
        stretch: Map the bands of the scene's file onto the waveband.
        pattern_diffraction: Let the pattern on the panel change the blur.
        realistic: True gives the parts every flaw of real ones, and a list the effects it names.
        allow_for_diffraction: False has the model leave out the diffraction by patterns.
        attach: Connect a simulated profile to a running `krism ioc`.
        ask: Is given each request to the operator, and returns once it is done. By default the
            terminal asks.
        RE: A RunEngine of your own, to use in place of a new one. It keeps its metadata, its
            numbering and its subscribers, and only the runs of KRISM's plans go to `catalog`.

    Returns:
        The session. Close it, or use it in a `with` block.
    """
    with ExitStack() as undo:
        if not isinstance(scene, str | Path | None):
            scene = undo.enter_context(_named(scene, load_profile(profile)))
        loaded = load_profile(
            profile,
            seed=seed,
            scene=scene,
            stretch=stretch,
            pattern_diffraction=pattern_diffraction,
            realistic=realistic,
            allow_for_diffraction=allow_for_diffraction,
        )
        session = Session(loaded, catalog, attach=attach, ask=ask, RE=RE)
        session.own(undo.pop_all())
    return session


@contextmanager
def _named(scene: Any, profile: Profile) -> Iterator[str | Path]:
    """A scene as its name or its file. The simulator is another process, so an array is saved."""
    if isinstance(scene, str | Path):
        yield scene
        return
    import numpy as np

    cube = np.asarray(scene.physical() if hasattr(scene, "physical") else scene)
    if cube.ndim != 3 or cube.dtype.kind not in "buif":
        raise InputError(
            "a scene is a built-in name, a file, or numbers as (rows, columns, bands), "
            f"not a {type(scene).__name__} of shape {cube.shape}"
        )
    if (wavelengths_nm := getattr(scene, "wavelengths_nm", None)) is None:
        optics = profile.design.optics
        wavelengths_nm = np.linspace(optics.min_nm, optics.max_nm, cube.shape[2])
    with TemporaryDirectory(prefix="krism-") as folder:
        np.savez(path := Path(folder) / "scene.npz", cube=cube, wavelengths_nm=wavelengths_nm)
        yield path
