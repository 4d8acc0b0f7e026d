"""The PV group of the instrument as a whole: the state of its parts, and who holds it."""

import asyncio
import contextvars
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from caproto import SkipWrite
from caproto.server import PVGroup, pvproperty

from krism.errors import InputError, KrismError
from krism.instrument.design import Design
from krism_devices import messages, state
from krism_devices.caproto_internals import make_room
from krism_devices.drivers.protocols import Driver
from krism_devices.iocs import actuators
from krism_devices.iocs.camera import CameraGroup
from krism_devices.iocs.part import PartGroup, bytes_pv, handles, text_pv
from krism_devices.iocs.sequencer import Sequencer
from krism_devices.messages import Reply, Request

Address = tuple[str, int]
CLIENT: contextvars.ContextVar[Address | None] = contextvars.ContextVar("client", default=None)
"""The connection whose put or read is being handled."""

NO_REPLY = Reply(id="").encode()


class InstrumentGroup(PVGroup):
    """While one client holds the instrument, no other may put to any part.

    Args:
        prefix: The prefix of every PV.
        design: The design values of the profile.
        openers: For each part to serve, a function that opens its driver.
        by_hand: Simulated parts that stand in for the operator's hand. They are never parked.
    """

    part_states = pvproperty(name="State_RBV", value=[0.0] * state.STATE_LENGTH, read_only=True)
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
            part: _part_group(prefix + state.PART_SUFFIXES[part], part, opener, design)
            for part, opener in openers.items()
        }
        self._actuators = {
            part: group
            for part, group in self.parts.items()
            if isinstance(group, actuators.ActuatorGroup)
        }
        self._by_hand = by_hand
        self.sequencer = Sequencer(self.parts)
        self._replies: dict[Address | None, np.ndarray] = {}
        make_room(self.request, messages.request_bytes(design.panel.rows * design.panel.columns))
        self._holding_client: Address | None = None

    async def start(self) -> None:
        """Open and read every part."""
        for group in self._actuators.values():
            await group.start()
        await self._refresh_parts()
        cameras = [group for group in self.parts.values() if isinstance(group, CameraGroup)]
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
        return state.pack({part: group.state() for part, group in self._actuators.items()})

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
            for selector, names in state.slot_names(design).items()
        },
    }
    kind, options = kinds[part]
    return kind(prefix, part=part, opener=opener, **options)
