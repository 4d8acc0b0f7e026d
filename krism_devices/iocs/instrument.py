"""The PV group of the instrument as a whole: who holds it, and how it carries out a request."""

import asyncio
import contextvars
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from caproto import SkipWrite
from caproto.server import PVGroup, pvproperty

from krism.errors import InputError, KrismError
from krism.instrument.design import Design
from krism_devices import messages
from krism_devices.caproto_internals import make_room
from krism_devices.drivers.protocols import Driver
from krism_devices.iocs import actuators
from krism_devices.iocs.actuators import ActuatorGroup, PanelGroup
from krism_devices.iocs.camera import CameraGroup
from krism_devices.iocs.part import PartGroup, bytes_pv, handles, text_pv
from krism_devices.messages import Goal, Reply, Request

KEPT_PATTERNS = 4
POLL_S = 0.001
# A part that has rested for longer is read while the others settle, so that no frame is lost.
FRESH_S = 0.1

Address = tuple[str, int]
CLIENT: contextvars.ContextVar[Address | None] = contextvars.ContextVar("client", default=None)
"""The connection whose put or read is being handled."""

NO_REPLY = Reply(id="").encode()


class _PartFailure(Exception):
    def __init__(self, part: str, cause: str) -> None:
        super().__init__(cause)
        self.part = part


@contextmanager
def _blaming(part: str) -> Iterator[None]:
    try:
        yield
    except KrismError as error:
        raise _PartFailure(part, str(error)) from error


class Sequencer:
    """The newest request wins: an older one starts nothing more, so parking need not wait.

    Args:
        parts: The PV group of each part.
    """

    def __init__(self, parts: Mapping[str, PartGroup]) -> None:
        self.actuators = {k: v for k, v in parts.items() if isinstance(v, ActuatorGroup)}
        self.cameras = {k: v for k, v in parts.items() if isinstance(v, CameraGroup)}
        self._patterns: dict[float, bytes] = {}
        self._current: Request | None = None

    def abandon(self) -> None:
        """Have the request in progress, if any, start nothing more."""
        self._current = None

    async def run(self, request: Request) -> np.ndarray:
        """Carry out a request, and return the bytes of its reply."""
        self._current = request
        reply = Reply(id=request.id)
        try:
            counts = await self._run(request, reply)
            for group in self.actuators.values() if request.reports_doubts else ():
                reply.doubts, group.doubts = reply.doubts + group.doubts, []
            return reply.encode(counts)
        except (_PartFailure, KrismError) as error:
            return Reply(
                id=request.id, error=str(error), part=getattr(error, "part", None)
            ).encode()

    async def _run(self, request: Request, reply: Reply) -> np.ndarray | None:
        self._require_parts(request)
        if request.pattern is not None:
            self._patterns.pop(request.pattern, None)
            self._patterns[request.pattern] = request.payload
            self._patterns = dict(list(self._patterns.items())[-KEPT_PATTERNS:])
        if request.conclude:
            await asyncio.gather(*(group.conclude() for group in self.actuators.values()))
        if request.exposed_with is not None:
            await self._deliver(request, request.exposed_with, self._read_back(request))
            return None
        goals = dict(request.goals)
        for part, goal in goals.items():
            if not self.actuators[part].is_at(goal.value):
                reply.moved.append(part)
                group = self.actuators[part]
                reply.after_failure |= bool(group.error.value) and not group.shows_refusal
                if None not in (goal.settle_s, request.settle_s):
                    goals[part] = Goal(goal.value, request.settle_s)
        await self._start_moves(request, goals)
        for part in goals:
            self.actuators[part].read_back(unless_within_s=FRESH_S)
        if request.camera is not None:
            with _blaming(request.camera):
                await self.cameras[request.camera].get_ready(request.exposure_s)
        reply.states = await self._await_steady(request, goals)
        if request.camera is None or not request.expose:
            return None
        camera = self.cameras[request.camera]
        with _blaming(request.camera):
            async with camera.acquisition():
                grab = asyncio.create_task(camera.grab())
                await asyncio.wait([grab], timeout=camera.acquire_time_rbv.value)
                exposed_s = self._read_back(request)
                frame = await grab
                await self._deliver(request, reply.states, exposed_s)
                reply.frame = await camera.publish_frame(frame)
        return frame.counts.astype("<u2", copy=False)

    def _in_the_light(self, request: Request) -> list[ActuatorGroup]:
        parts = [part for part in request.wait_for if part == "shutter" or not request.dark]
        return [self.actuators[part] for part in parts]

    def _read_back(self, request: Request) -> float:
        """An exposure has just ended. Nothing waits for these readings. Returns the time."""
        exposed_s = time.monotonic()
        for group in self._in_the_light(request):
            group.read_back()
        return exposed_s

    async def _deliver(
        self, request: Request, before: Mapping[str, messages.PartState], exposed_s: float
    ) -> None:
        """Fail a frame that is known by now to be wrong, so that it is taken again; or move on."""
        for group in self._in_the_light(request):
            await group.answering.wait()
        if moved := messages.first_moved(before, self._states(request)):
            raise _PartFailure(moved, messages.MOVED_DURING_EXPOSURE)
        for group in self._in_the_light(request):
            group.vouch_for(exposed_s)
        await self._start_moves(request, request.then)

    def _require_parts(self, request: Request) -> None:
        missing = {*request.goals, *request.then, *request.wait_for} - self.actuators.keys()
        if request.camera is not None and request.camera not in self.cameras:
            missing.add(request.camera)
        if missing:
            raise InputError(f"the IOC serves no {min(missing)}; restart it with this profile")

    def _require_current(self, request: Request) -> None:
        if self._current is not request:
            raise InputError("a later request took this one's place")

    async def _start_moves(self, request: Request, goals: Mapping[str, Goal]) -> None:
        self._require_current(request)
        # The panel first: its settling is what a frame waits for most often.
        for part in sorted(goals, key=lambda part: part != "panel"):
            if request.force or not self.actuators[part].is_bound_for(goals[part].value):
                with _blaming(part):
                    self.start_move(part, goals[part])
        await asyncio.sleep(0)

    def start_move(self, part: str, goal: Goal) -> None:
        """Send one part on its way."""
        group = self.actuators[part]
        if not isinstance(group, PanelGroup):
            group.start_move(goal.value, goal.settle_s)
        elif goal.value in self._patterns:
            levels = messages.decompress(self._patterns[goal.value], group.black.size)
            group.start_move(levels, goal.settle_s, goal.value)
        else:
            raise InputError("the IOC was not sent this pattern")

    def _states(self, request: Request) -> dict[str, messages.PartState]:
        return {part: self.actuators[part].state() for part in request.wait_for}

    async def _await_steady(
        self, request: Request, goals: Mapping[str, Goal]
    ) -> dict[str, messages.PartState]:
        while True:
            self._require_current(request)
            states = self._states(request)
            waits_s = [
                self._remaining_s(part, now, goals.get(part), request.dark and part != "shutter")
                for part, now in states.items()
            ]
            if (wait_s := max(waits_s, default=0.0)) <= 0:
                return states
            await asyncio.sleep(wait_s)

    def _remaining_s(
        self, part: str, now: messages.PartState, goal: Goal | None, unlit: bool
    ) -> float:
        group = self.actuators[part]
        settle_s = now.settle_s if goal is None or goal.settle_s is None else goal.settle_s
        settle_s *= not unlit
        if group.is_moving:
            # Its settling may have begun already, as that counts from its acknowledgement.
            return max(POLL_S, settle_s / 2)
        if math.isnan(now.value) or (goal and not group.is_at(goal.value)):
            raise _PartFailure(
                part, group.error.value or f"it did not move, and reads {now.value:g}"
            )
        return settle_s - now.age_s


class InstrumentGroup(PVGroup):
    """While one client holds the instrument, no other may put to any part.

    Args:
        prefix: The prefix of every PV.
        design: The design values of the profile.
        openers: For each part to serve, a function that opens its driver.
        by_hand: Simulated parts that stand in for the operator's hand. They are never parked.
    """

    part_states = pvproperty(name="State_RBV", value=[0.0] * messages.STATE_LENGTH, read_only=True)
    refresh = pvproperty(name="Refresh", value=0, doc="Any put reads every part again")
    claim = text_pv("Claim", "A holder's name; refused while another holds", read_only=False)
    release = text_pv("Release", "The holder's name, to let go", read_only=False)
    holder = text_pv("Holder_RBV", "Who holds the instrument; empty when it is free")
    request = bytes_pv("Request", "Moves, waits and an exposure, in one put")
    reply = bytes_pv("Reply_RBV", "The answer to this client's last request", read_only=True)

    def __init__(
        self,
        prefix: str,
        *,
        design: Design,
        openers: Mapping[str, Callable[[], Driver]],
        by_hand: Collection[str] = (),
    ) -> None:
        super().__init__(prefix)
        self.parts = {
            part: _part_group(prefix + messages.PART_SUFFIXES[part], part, opener, design)
            for part, opener in openers.items()
        }
        self._by_hand = by_hand
        self.sequencer = Sequencer(self.parts)
        self._actuators = self.sequencer.actuators
        self._replies: dict[Address | None, np.ndarray] = {}
        make_room(self.request, messages.request_bytes(design.panel.rows * design.panel.columns))
        self._holding_client: Address | None = None

    async def start(self) -> None:
        """Open and read every part."""
        for group in self._actuators.values():
            await group.start()
        await self._refresh_parts()
        cameras = self.sequencer.cameras.values()
        pixels = max((camera.array_data.max_length for camera in cameras), default=0)
        make_room(self.reply, messages.HEADER_BYTES + 2 * pixels)

    def require_access(self) -> None:
        """Refuse the client that is being served, if another holds the instrument."""
        if self._holding_client not in (None, CLIENT.get()):
            raise InputError(f"the instrument is in use by {self.holder.value}")

    async def client_left(self, client: Address) -> None:
        """A holder that vanished cannot clean up after itself."""
        self._replies.pop(client, None)
        if client == self._holding_client:
            await self.park()
            await self._hand_to(None, "")

    async def park(self, persist: bool = False) -> None:
        """Close the shutter and blank the panel. With `persist`, try until both have obeyed."""
        self.sequencer.abandon()

        async def rest(group: actuators.ActuatorGroup) -> None:
            value = group.black if isinstance(group, actuators.PanelGroup) else 0
            while await group.start_move(value) and persist:
                await asyncio.sleep(actuators.RETRY_S)

        parts = {"panel", "shutter"} & self._actuators.keys() - {*self._by_hand}
        await asyncio.gather(*(rest(self._actuators[part]) for part in parts))

    @handles(part_states.getter)
    async def _get_states(self, _: Any) -> list[float]:
        return messages.pack({part: group.state() for part, group in self._actuators.items()})

    @handles(request.putter)
    async def _put_request(self, _: Any, data: Any) -> None:
        client, request = CLIENT.get(), Request.decode(data)
        working = self._replies[client] = Reply(id=request.id, done=False).encode()
        try:
            self.require_access()
            reply = await self.sequencer.run(request)
        except InputError as error:
            reply = Reply(id=request.id, error=str(error)).encode()
        # Unless the client has left, or has asked again.
        if self._replies.get(client) is working:
            self._replies[client] = reply
        raise SkipWrite

    @handles(reply.getter)
    async def _get_reply(self, _: Any) -> np.ndarray:
        reply = self._replies.get(CLIENT.get(), NO_REPLY)
        make_room(self.reply, reply.size)
        return reply

    @handles(refresh.putter)
    async def _put_refresh(self, _: Any, value: int) -> None:
        await self._refresh_parts()

    @handles(claim.putter)
    async def _put_claim(self, _: Any, name: str) -> None:
        if name and self._holding_client is None:
            await self._hand_to(CLIENT.get(), name)

    @handles(release.putter)
    async def _put_release(self, _: Any, name: str) -> None:
        if name == self.holder.value and self._holding_client == CLIENT.get():
            await self._hand_to(None, "")

    async def _hand_to(self, client: Address | None, name: str) -> None:
        # A holder may have shortened them, in order to measure settling.
        for group in self._actuators.values() if client is None else ():
            await group.restore_settle_time()
        for part in self.parts.values():
            if part.shows_refusal:
                await part.report("")
        self._holding_client = client
        await self.holder.write(name)

    async def _refresh_parts(self) -> None:
        await asyncio.gather(*map(_refresh, self.parts.values()))


async def _refresh(group: PartGroup) -> None:
    try:
        await group.refresh()
    except KrismError as error:
        await group.report(str(error))
    else:
        await group.report("")


def _part_group(prefix: str, part: str, opener: Callable[[], Driver], design: Design) -> PartGroup:
    kinds: dict[str, tuple[type[PartGroup], dict[str, Any]]] = {
        "camera": (CameraGroup, {"design": design.camera}),
        "aux_camera": (CameraGroup, {"design": design.aux_camera}),
        "panel": (actuators.PanelGroup, {"design": design.panel}),
        "input_rotator": (actuators.RotatorGroup, {"design": design.input_rotator}),
        "output_rotator": (actuators.RotatorGroup, {"design": design.output_rotator}),
        "polarizer": (actuators.PolarizerGroup, {}),
        "shutter": (actuators.ShutterGroup, {}),
        **{
            selector: (actuators.SelectorGroup, {"slots": len(names)})
            for selector, names in messages.slot_names(design).items()
        },
    }
    kind, options = kinds[part]
    return kind(prefix, part=part, opener=opener, **options)
