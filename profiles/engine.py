"""A session's RunEngine: how it numbers, checks and stores its runs."""

import logging
import time
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any

from bluesky import Msg, RunEngine
from bluesky import preprocessors as bpp

from krism.errors import KrismError
from krism.instrument.shots import Shot
from profiles.catalog.lookup import next_scan_id
from profiles.catalog.metadata import check_metadata
from profiles.catalog.writer import CatalogWriter
from profiles.operator import Ask, await_operator

if TYPE_CHECKING:
    from profiles.session import Session

Plan = Generator[Msg, Any, Any]


def build_engine(session: "Session", *, ask: Ask | None, pause_on_ctrl_c: bool) -> RunEngine:
    """Without `pause_on_ctrl_c`, Ctrl-C raises, and closing the session aborts the run."""
    profile = session.profile
    engine = RunEngine(
        {"profile": profile.origin},
        scan_id_source=lambda _: next_scan_id(session.catalog),
        md_normalizer=check_metadata,
        context_managers=None if pause_on_ctrl_c else [],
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
    if engine.state == "running":
        engine.request_pause()
        while engine.state not in ("paused", "idle"):
            time.sleep(0.01)
    if engine.state == "paused":
        engine.abort("interrupted")
    engine.loop.call_soon_threadsafe(engine.loop.stop)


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
    allowed = 1

    def after_storing(unstored_events: int, msg: Msg) -> Plan:
        writer.wait(unstored_events)
        return (yield msg)

    def intercept(msg: Msg) -> tuple[Plan | None, None]:
        nonlocal allowed
        if msg.command == "prepare":
            allowed = 0
        elif msg.command == "trigger":
            limit, allowed = allowed, 1
            return after_storing(limit, msg), None
        elif msg.command == "set" and _measures_settling(msg.args[0]):
            # It must not be held up between its move and its exposure.
            return after_storing(0, msg), None
        return None, None

    return bpp.plan_mutator(plan, intercept)


def _measures_settling(value: Any) -> bool:
    return isinstance(value, Shot) and value.settle_s is not None
