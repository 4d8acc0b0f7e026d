"""A session's RunEngine: how it numbers, checks and stores its runs."""

import logging
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from numbers import Real
from types import SimpleNamespace
from typing import Any

from bluesky import Msg, RunEngine
from bluesky import preprocessors as bpp
from bluesky.run_engine import TransitionError
from bluesky.utils import DefaultDuringTask, DuringTask, RequestAbort, RequestStop

from krism.errors import KrismError
from krism.instrument.shots import Shot
from krism_devices.instrument import Instrument
from krism_devices.threads import wait_until
from plans.stubs import park
from profiles.catalog.values import check_metadata
from profiles.catalog.writer import CatalogWriter
from profiles.operator import Operator

Plan = Generator[Msg, Any, Any]
Document = dict[str, Any]

ABORT_DEADLINE_S = 8.0
WAKE_S = 0.05


class _Wakeful(DuringTask):
    """Waits for a plan as another task does, but in short naps.

    The system may give Ctrl-C to any thread, and Python handles it only once the main one wakes.
    """

    def __init__(self, task: DuringTask) -> None:
        self._task = task

    def block(self, blocking_event: threading.Event) -> None:
        def wait(timeout_s: float | None = None) -> bool:
            while timeout_s is None and not blocking_event.wait(WAKE_S):
                pass
            return blocking_event.wait(timeout_s)

        self._task.block(SimpleNamespace(wait=wait))


@contextmanager
def new_engine(
    next_scan_id: Callable[[], int], origin: Mapping[str, Any], *, interactive: bool
) -> Iterator[RunEngine]:
    """Ctrl-C pauses a run: at the second press, as in Bluesky, or else at the first."""
    engine = RunEngine(
        {"profile": origin},
        scan_id_source=lambda _: next_scan_id(),
        context_managers=None if interactive else [_pausing_at_first_ctrl_c],
        # The default keeps Matplotlib's windows alive, and a command has none.
        during_task=_Wakeful(DefaultDuringTask() if interactive else DuringTask()),
    )
    engine.log.logger.addFilter(_is_unexplained)
    try:
        yield engine
    finally:
        engine.loop.call_soon_threadsafe(engine.loop.stop)


@contextmanager
def equipped(
    engine: RunEngine,
    instrument: Instrument,
    writer: CatalogWriter,
    operator: Operator,
    *,
    origin: Mapping[str, Any],
    is_borrowed: bool,
    before_plan: Callable[[], None] | None = None,
) -> Iterator[None]:
    """Have an engine store runs, ask the operator, and close the shutter in a pause or a failure.

    Args:
        engine: The RunEngine. It is as it was once the context has ended.
        instrument: The instrument.
        writer: Stores the runs.
        operator: Answers requests.
        origin: What a run records of its profile.
        is_borrowed: Whether the engine is the user's own. Then only the runs of KRISM's plans are
            checked and stored, since the engine has its own place for the others.
        before_plan: Is called before each plan.
    """
    scans = _Scans(instrument)
    normalize, usual_input = engine.md_normalizer, engine._command_registry["input"]

    def normalized(metadata: Any) -> Any:
        metadata = normalize(metadata)
        if is_borrowed and "krism" not in metadata:
            return metadata
        header = metadata.get("krism")
        is_acquisition = isinstance(header, Mapping) and header.get("kind") == "acquisition"
        defaults = {"sample": "", "notes": ""} if is_acquisition else {}
        # Here and not in the plan, where a default would hide what `RE.md` holds.
        return check_metadata({**defaults, **metadata, "profile": origin})

    def store(name: str, document: Document) -> None:
        if not (is_borrowed and name == "start" and "krism" not in document):
            writer(name, document)

    async def answer(msg: Msg) -> object:
        is_ours = not is_borrowed or msg.kwargs.keys() & {"changes", "reading"}
        return await (operator.answer if is_ours else usual_input)(msg)

    def attended(plan: Plan) -> Plan:
        if before_plan:
            before_plan()
        # An engine tells of a pause only to what the plan's messages have named.
        yield Msg("null", instrument)
        yield Msg("null", operator)
        try:
            plan = bpp.msg_mutator(_keeping_storage_close(writer, plan), scans.noted)
            return (yield from _parking_on_failure(instrument, plan))
        finally:
            operator.withdraw()

    with ExitStack() as undo:
        undo.enter_context(subscribed(engine, store))
        undo.enter_context(subscribed(engine, scans))
        engine.md_normalizer = normalized
        undo.callback(setattr, engine, "md_normalizer", normalize)
        engine.register_command("input", answer)
        undo.callback(engine.register_command, "input", usual_input)
        engine.preprocessors.append(attended)
        undo.callback(_discard, engine.preprocessors, attended)
        undo.callback(abort, engine)
        yield


class _Scans:
    """Tells each acquisition inside another run which run that is, and where its motors stand."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._outer: Document | None = None
        self._moved: dict[str, tuple[Any, Any]] = {}
        self._count = 0

    def __call__(self, name: str, document: Document) -> None:
        if name == "start" and "krism" in document:
            self._count += "scan" in document["krism"]
        elif name == "start" and self._outer is None:
            self._outer, self._moved, self._count = document, {}, 0
        elif name == "stop" and self._outer and document["run_start"] == self._outer["uid"]:
            self._outer = None

    def noted(self, msg: Msg) -> Msg:
        """The message; with the scan in its metadata, if it opens an acquisition."""
        if self._outer is None:
            return msg
        if msg.command == "set" and msg.args and (name := getattr(msg.obj, "name", None)):
            # The axes of a pseudo-positioner move together, through their parent.
            if isinstance(axes := msg.args[0], Mapping):
                self._moved |= {f"{name}_{axis}": (None, value) for axis, value in axes.items()}
            elif isinstance(msg.args[0], Real | str):
                self._moved[name] = (msg.obj, msg.args[0])
        header = msg.kwargs.get("krism") if msg.command == "open_run" else None
        if not isinstance(header, Mapping) or header.get("kind") != "acquisition":
            return msg
        names = self._outer.get("motors") or [
            name
            for name, (motor, _) in self._moved.items()
            if getattr(motor, "root", None) is not self._instrument
        ]
        moved = {name: self._moved[name] for name in names if name in self._moved}
        found = {name: getattr(motor, "position", None) for name, (motor, _) in moved.items()}
        scan = {
            "uid": self._outer["uid"],
            "index": self._count,
            "positions": {name: value for name, (_, value) in moved.items()},
            "readbacks": {name: value for name, value in found.items() if isinstance(value, Real)},
        }
        return msg._replace(kwargs=msg.kwargs | {"krism": {"scan": scan, **header}})


def _parking_on_failure(instrument: Instrument, plan: Plan) -> Plan:
    """KRISM's plans park by themselves. A user's that succeeds leaves the parts as it set them."""
    is_run = has_used = False

    def note(msg: Msg) -> Msg:
        nonlocal is_run, has_used
        is_run |= msg.command in ("stage", "open_run") or (
            msg.command == "set" and msg.obj is instrument.parts.get("shutter")
        )
        if msg.command in ("set", "trigger") and getattr(msg.obj, "root", None) is instrument:
            has_used = msg.obj is not instrument.parked
        return msg

    try:
        return (yield from bpp.msg_mutator(plan, note))
    except Exception as error:
        # A refusal that comes before anything has moved should move nothing.
        if is_run and has_used and not isinstance(error, RequestStop):
            yield from park(instrument)
        raise


def abort(engine: RunEngine) -> None:
    """End a plan that is paused or running, and wait while it parks the instrument."""
    if engine.state in ("paused", "running", "pausing", "suspending"):
        with off_the_main_thread(engine), suppress(TransitionError):
            engine.abort("interrupted")
    wait_until(lambda: engine.state in ("idle", "panicked"), ABORT_DEADLINE_S)


@contextmanager
def subscribed(engine: RunEngine, callback: Callable[[str, Document], object]) -> Iterator[None]:
    """Give a callback the engine's documents for as long as this lasts."""
    token = engine.subscribe(callback)
    try:
        yield
    finally:
        engine.unsubscribe(token)


@contextmanager
def off_the_main_thread(engine: RunEngine) -> Iterator[None]:
    """Only the main thread may handle Ctrl-C, or keep windows alive."""
    usual = engine.context_managers, engine._during_task
    engine.context_managers, engine._during_task = [], DuringTask()
    try:
        yield
    finally:
        engine.context_managers, engine._during_task = usual


def _discard(items: list[Any], item: Any) -> None:
    with suppress(ValueError):
        items.remove(item)


@contextmanager
def _pausing_at_first_ctrl_c(engine: RunEngine) -> Iterator[None]:
    """A bare KeyboardInterrupt would panic the RunEngine, and skip the plan's clean-up."""

    def pause() -> None:
        with suppress(TransitionError):
            engine.request_pause()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, lambda *_: threading.Thread(target=pause).start())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _is_unexplained(entry: logging.LogRecord) -> bool:
    """The RunEngine logs a traceback for each failure that it raises. Ours speak for themselves."""
    return not (entry.exc_info and isinstance(entry.exc_info[1], KrismError | RequestAbort))


def _keeping_storage_close(writer: CatalogWriter, plan: Plan) -> Plan:
    """Hold each exposure until storing has caught up, which bounds what a crash can lose.

    One frame may be unstored. While the light path switches there is time to store that too.
    """
    shot: Shot | None = None
    switching = False
    group = None

    def hold(msg: Msg) -> Msg:
        nonlocal shot, switching, group
        # Detectors that are triggered together must not be held apart.
        if msg.command == "trigger" and (group is None or msg.kwargs.get("group") != group):
            writer.wait(0 if switching else 1)
            switching = shot is not None and shot.then not in (None, shot.path)
            group = msg.kwargs.get("group")
        elif msg.command == "wait":
            group = None
        elif msg.command == "set" and msg.args and isinstance(msg.args[0], Shot):
            before, shot = shot, msg.args[0]
            if shot.settle_s is not None:
                # It measures settling, so it must not be held up between its move and its exposure.
                writer.wait()
            elif shot.shutter_open and before is not None and not before.shutter_open:
                # Nor should a sample lie in the light while storing catches up.
                writer.wait(0 if switching else 1)
        return msg

    # Not plan_mutator, which keeps every message, and so every pattern, until the plan ends.
    return bpp.msg_mutator(plan, hold)
