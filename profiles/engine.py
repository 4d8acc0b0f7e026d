"""A session's RunEngine: how it numbers, checks and stores its runs."""

import logging
import signal
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from bluesky import Msg, RunEngine
from bluesky import preprocessors as bpp
from bluesky.run_engine import TransitionError

from krism.errors import KrismError
from krism.instrument.shots import Shot
from profiles.catalog.lookup import next_scan_id
from profiles.catalog.metadata import check_metadata
from profiles.catalog.writer import CatalogWriter
from profiles.operator import Ask, await_operator

if TYPE_CHECKING:
    from profiles.session import Session

Plan = Generator[Msg, Any, Any]


def build_engine(session: "Session", *, ask: Ask | None, interactive: bool) -> RunEngine:
    """Ctrl-C pauses a run: at the second press, as in Bluesky, or else at the first."""
    profile = session.profile
    engine = RunEngine(
        {"profile": profile.origin},
        scan_id_source=lambda _: next_scan_id(session.catalog),
        md_normalizer=check_metadata,
        context_managers=None if interactive else [_pausing_at_first_ctrl_c],
    )
    engine.subscribe(session.writer)
    engine.register_command("input", partial(await_operator, ask, session.connection.stand_in))
    engine.log.logger.addFilter(_is_unexplained)
    engine.preprocessors.append(partial(_keeping_storage_close, session.writer))
    if simulator := session.connection.simulator:
        engine.preprocessors.append(partial(_after, simulator.revive))
    return engine


def stop_engine(engine: RunEngine) -> None:
    """Abort a run that is still open, so that its plan parks the instrument."""
    if engine.state == "paused":
        engine.abort("interrupted")
    engine.loop.call_soon_threadsafe(engine.loop.stop)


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
    return not (entry.exc_info and isinstance(entry.exc_info[1], KrismError))


def _after(prepare: Callable[[], None], plan: Plan) -> Plan:
    prepare()
    return (yield from plan)


def _keeping_storage_close(writer: CatalogWriter, plan: Plan) -> Plan:
    """Hold each exposure until storing has caught up, which bounds what a crash can lose.

    One frame may be unstored. While the light path switches there is time to store that too.
    """
    shot: Shot | None = None
    switching = False

    def hold(msg: Msg) -> Msg:
        nonlocal shot, switching
        if msg.command == "trigger":
            writer.wait(0 if switching else 1)
            switching = shot is not None and shot.then not in (None, shot.path)
        elif msg.command == "set" and isinstance(msg.args[0], Shot):
            shot = msg.args[0]
            if shot.settle_s is not None:
                # It measures settling, so it must not be held up between its move and its exposure.
                writer.wait()
        return msg

    # Not plan_mutator, which keeps every message, and so every pattern, until the plan ends.
    return bpp.msg_mutator(plan, hold)
