"""A plan that follows a scene in time."""

import time
from collections.abc import Callable
from numbers import Real
from typing import Any
from uuid import uuid4

from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import plan

from krism import methods, plugins
from krism.cube import LowRankCube
from krism.errors import InputError
from krism_devices.instrument import Instrument
from plans.acquisition import Acquired, acquire, method_of
from plans.stubs import Plan

FOLLOWING_FRAMES = 12
LONGEST_INTERVAL_S = 30 * 86_400
# A pause repeats the sleep that it interrupted, so a long wait is made of short ones.
_NAP_S = 1.0


@plan
def acquire_series(
    instrument: Instrument,
    repeat: int,
    every_s: float = 0.0,
    *,
    following_frames: int = FOLLOWING_FRAMES,
    each: Callable[[Acquired, LowRankCube], object] | None = None,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[list[str]]:
    """Acquire a cube again and again, each time starting from the cube before.

    The first run is a full one. The others need fewer frames, unless they find a new material.
    A method that cannot start from a cube, or that is given `steps`, is repeated in full.
    Each run replays on its own, and `read_series` opens them all along a time axis.

    Args:
        instrument: The instrument.
        repeat: How many runs to make.
        every_s: The seconds from the start of one run to the start of the next. After a run that
            took longer, the next starts at once.
        following_frames: The coded frames of each run after the first.
        each: Is given each run's result and its cube, as soon as there is one.
        md: Metadata for every run's start document.
        **arguments: Those of `acquire`. Its `max_frames` is the size of a full run.

    Returns:
        The uids of the runs.
    """
    check_series(repeat, every_s)
    plugins.check_count("following_frames", following_frames, least=2)
    _, parameters = method_of(arguments)
    can_follow = "start" in parameters and arguments.get("steps") is None
    full_frames = arguments.get("max_frames") or methods.DEFAULT_FRAMES
    following = {"max_frames": min(following_frames, full_frames)}
    if "full_frames" in parameters:
        following["full_frames"] = full_frames

    series, uids, due_s = str(uuid4()), [], time.monotonic()
    for index in range(repeat):
        while (left_s := due_s - time.monotonic()) > 0:
            yield from bps.checkpoint()
            yield from bps.sleep(min(left_s, _NAP_S))
        # After a late run, the next ones do not hurry to catch up.
        due_s = (due_s if left_s > -_NAP_S else time.monotonic()) + every_s
        one = acquire(instrument, md=md, **arguments)
        acquired = yield from _in_series(
            one, series={"uid": series, "index": index, "count": repeat}
        )
        uids.append(acquired.uid)
        if each or (can_follow and index + 1 < repeat):
            cube = acquired.acquisition.reconstruct()
            if each:
                each(acquired, cube)
            if can_follow:
                arguments |= following | {"start": cube}
    return uids


def check_series(repeat: int, every_s: float) -> None:
    """Refuse a count of runs, or an interval in seconds, that makes no series."""
    plugins.check_count("repeat", 0 if repeat is None else repeat)
    if not (isinstance(every_s, Real) and 0 <= every_s <= LONGEST_INTERVAL_S):
        raise InputError(
            f"the interval must be from 0 to {LONGEST_INTERVAL_S} seconds, not {every_s!r}"
        )


def _in_series(acquisition: Plan[Acquired], **details: Any) -> Plan[Acquired]:
    def with_details(msg: Msg) -> Msg:
        if msg.command != "open_run":
            return msg
        return msg._replace(kwargs=msg.kwargs | {"krism": msg.kwargs["krism"] | details})

    return bpp.msg_mutator(acquisition, with_details)
