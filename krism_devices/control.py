"""The session's side of the IOC: hold it, turn shots into requests, and retry those that fail."""

import itertools
import os
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from krism.errors import HardwareError, InputError
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET, Design
from krism.instrument.shots import LightPath, Setpoints, Shot
from krism.model.frames import PRODUCTS, Product
from krism_devices import messages
from krism_devices.camera import Camera
from krism_devices.caproto_internals import plain_pv
from krism_devices.messages import Goal, PartState, Reply, Request, unpack
from krism_devices.part import READ_DEADLINE_S, Part, read_only_pv, writable_pv

T = TypeVar("T")

ATTEMPTS = 3
# Time for a cable to be put back.
LAST_ATTEMPT_PAUSE_S = 1.0
# No new attempt starts after this long, which bounds how long a failure takes to show.
RETRY_WINDOW_S = 8.0
MOVE_DEADLINE_S = 60.0
CONCLUDE_DEADLINE_S = 20.0
PARK_DEADLINE_S = 8.0
# For this long, parking tries a part again whose cable was loose or whose reply was late.
PARK_WINDOW_S = 5.0
PARK_RETRY_S = 0.2


class _Bytes:
    """A signal's bytes as they are. ophyd would have the IOC widen each to 16 bits."""

    def __init__(self, signal: Any) -> None:
        self._pv = plain_pv(signal.pvname)

    @property
    def connected(self) -> bool:
        return bool(self._pv.connected)

    def put(self, value: np.ndarray, callback: Callable[..., None], timeout: float) -> None:
        # caproto would wait for the connection as long as it may for the completion.
        if not self.connected:
            raise ConnectionError(self._pv.name)
        self._pv.write(value, wait=False, notify=True, callback=callback, timeout=timeout)

    def get(self) -> np.ndarray:
        return self._pv.read(timeout=READ_DEADLINE_S).data


class IOCLink(Part):
    """The base of `Instrument`, which knows the IOC and nothing of shots. Its methods block."""

    states = read_only_pv("State_RBV")
    refresh = writable_pv("Refresh")
    claim = writable_pv("Claim", string=True)
    release = writable_pv("Release", string=True)
    holder = read_only_pv("Holder_RBV", string=True)
    request = writable_pv("Request")
    reply = read_only_pv("Reply_RBV")

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.parts: dict[str, Any] = {}
        self._request, self._reply = _Bytes(self.request), _Bytes(self.reply)
        self._token, self._numbers = secrets.token_hex(3), itertools.count()
        self._holder_name = f"process {os.getpid()} ({self._token})"
        self._claimed = self._was_disconnected = False
        self.holder.subscribe(self._notice_disconnection, event_type=self.holder.SUB_META)

    def read_states(self) -> dict[str, PartState]:
        """The state of each part that moves, from one read."""
        self.await_connection(self.states)
        self.reclaim()
        states = unpack(self.states.get())
        return {part: state for part, state in states.items() if part in self.parts}

    def send(self, deadline_s: float, **fields: Any) -> Callable[[], Reply]:
        """Put a request to the IOC.

        Args:
            deadline_s: How long the IOC may take over it.
            **fields: The attributes of a `Request`.

        Returns:
            A function that waits for the reply, and raises `HardwareError` if that is a failure.
        """
        request = Request(id=f"{self._token}-{next(self._numbers)}", **fields)

        def read() -> Reply:
            return Reply.decode(self._reply.get())

        def is_over() -> bool:
            return (reply := read()).done or reply.id != request.id

        await_completion = self.start_put(self._request, request.encode(), deadline_s, is_over)

        def await_reply() -> Reply:
            await_completion()
            if (reply := read()).id != request.id or not reply.done:
                raise self.failure("a request to its IOC was lost")
            if reply.error:
                raise self.parts.get(reply.part or "", self).failure(reply.error)
            return reply

        return await_reply

    def reclaim(self) -> None:
        """Claim the instrument again from an IOC that restarted, and so forgot its holder."""
        if self._claimed and self._was_disconnected:
            self._claim()

    def _notice_disconnection(self, connected: bool, **_: Any) -> None:
        self._was_disconnected |= not connected

    def _claim(self) -> None:
        self.put_and_wait(self.claim, self._holder_name, READ_DEADLINE_S)
        self.await_connection(self.holder)
        if (holder := self.holder.get()) != self._holder_name:
            raise self.failure(f"it is in use by {holder}; wait for that run to end")
        self._claimed, self._was_disconnected = True, False

    def _release(self) -> None:
        self._claimed = False
        # An IOC that is gone holds nothing.
        if self.release.connected:
            with suppress(HardwareError), self.naming_failures():
                self.put_and_wait(self.release, self._holder_name, READ_DEADLINE_S)


class Exposure(NamedTuple):
    """What is known of a frame, which itself is left in the camera's `image`.

    Attributes:
        exposure_s: As the camera took it.
        states: Those of the parts, throughout the exposure.
        retries: The attempts that failed since the last frame.
    """

    exposure_s: float
    states: Mapping[str, PartState]
    retries: int


class ShotControl:
    """Holds an instrument to one shot at a time. Blocking methods run on the instrument's thread.

    Args:
        link: The instrument, with its `parts` built.
        design: Its design.

    Attributes:
        drive: The settings of each light path, and the settling times.
        shot: The shot that the next frame is held to, if any.
        placed_by_hand: For each part that has no motor, what the operator last put in place.
        doubts: What the IOC has said against frames that it had already delivered.
    """

    def __init__(self, link: IOCLink, design: Design) -> None:
        self._link, self._parts, self._design = link, link.parts, design
        self._actuators = [part for part in messages.ACTUATOR_SUFFIXES if part in link.parts]
        self.drive = Setpoints.nominal(design)
        resting = {"polarizer": design.polarizer.angle_deg, "shutter": "open"}
        self.placed_by_hand: dict[str, Any] = {
            "filter_wheel": OPEN_FILTER,
            "target_holder": SCENE_TARGET,
            **{part: value for part, value in resting.items() if part not in link.parts},
        }
        self.frame_shapes: dict[str, tuple[int, int]] = {}
        self.doubts: list[str] = []
        self.has_unproven_frames = self._halted = False
        self._sending = threading.Lock()
        self._retries = 0
        self.forget()

    def forget(self) -> None:
        """Hold the instrument to no shot: a trigger then takes it as it stands."""
        self.shot: Shot | None = None
        self._goals: dict[str, Goal] = {}
        self._under_way: dict[str, Goal] = {}
        self._sent_pattern: int | None = None

    def halt(self) -> None:
        """Have the action in flight send no further request, and end quietly."""
        with self._sending:
            self._halted = True
        self.forget()

    def carry_on(self) -> None:
        """Undo `halt`."""
        self._halted = False

    def product(self, states: Mapping[str, PartState]) -> str:
        """The product whose light path these states are, or "other"."""
        for product in PRODUCTS:
            goals = self._path_goals(product).items()
            if all(self._parts[part].shows(states[part].value, goal.value) for part, goal in goals):
                return product
        return "other"

    def check(self, shot: Shot) -> None:
        """Refuse a shot that cannot be taken, before anything moves."""
        if shot.camera not in self._parts:
            raise InputError(f"this needs the {shot.camera}; add [drivers.{shot.camera}]")
        # A camera that could not be opened has no size, and its own error says more.
        if any(shape := self.frame_shapes.get(shot.camera, ())):
            self._require_shape(shot.camera, shape)
        capped = self.placed_by_hand.get("shutter") == "closed"
        if "shutter" not in self._parts and shot.shutter_open == capped:
            raise InputError(f"this bench has no shutter: {'un' * capped}cap the lens first")
        self._parts[shot.camera].exposure_s.check_value(shot.exposure_s)
        self._parts["panel"].check_value(shot.levels)
        self._shot_goals(shot)

    def move_to(self, shot: Shot, settle: bool) -> None:
        """Move whatever differs from the shot and, if `settle`, wait for it. Blocks."""
        self.shot, under_way, self._goals = shot, self._under_way, {}
        self._under_way = {}
        if under_way and not (settle or self._parts[shot.camera].foreign) and shot.settle_s is None:
            goals = self._shot_goals(shot) | {"panel": self._panel_goal(shot.levels)}
            if goals == under_way:
                # The last request began every move. The next checks them, and sets the exposure.
                self._goals = goals
                return
        self._retrying(lambda _: self._move_to(shot, settle))

    def switch_path(self, product: Product) -> None:
        """Move the polarizer and the rotators to a product's light path. Blocks."""
        self.forget()
        goals = self._path_goals(product)
        self._retrying(lambda _: self._ask(goals=goals, wait_for=list(goals)))

    def expose(self, part: str) -> Exposure | None:
        """Take a frame with the camera `part`, once all is steady. Blocks.

        It returns None if the instrument was parked first.
        """

        def attempt(again: bool) -> Exposure:
            if self.shot is not None and (again or not self._goals):
                self._move_to(self.shot, settle=False)
            camera = self._parts[part]
            exposure_s = self.shot.exposure_s if self.shot else camera.exposure_s.get()
            if camera.foreign:
                return self._expose_foreign(part, camera, exposure_s)
            return self._expose_in_ioc(part, camera, exposure_s)

        if exposure := self._retrying(attempt):
            retries, self._retries, self.has_unproven_frames = self._retries, 0, True
            return exposure._replace(retries=exposure.retries + retries)
        return None

    def conclude(self) -> None:
        """Wait until the parts have been read back since the last frame. Blocks."""
        self.has_unproven_frames = False
        self._link.await_connection(self._link.request, 0)
        self.doubts += self._link.send(CONCLUDE_DEADLINE_S, conclude=True)().doubts

    def park(self) -> None:
        """Close the shutter and blank the panel, overtaking any request in flight. Blocks."""
        black = np.zeros(self._design.panel.shape, np.uint8)
        pattern = self._parts["panel"].pattern.remember(black)
        goals = {"shutter": Goal(0), "panel": Goal(pattern)}
        goals = {part: goal for part, goal in goals.items() if part in self._parts}
        payload = messages.compress(black)
        fields = {"goals": goals, "wait_for": list(goals), "pattern": pattern, "payload": payload}

        def attempt() -> None:
            self._link.await_connection(self._link.request, 0)
            # Nothing is gained by waiting for a blank panel to settle.
            self._link.send(PARK_DEADLINE_S, force=True, dark=True, **fields)()

        self.persisting(attempt)

    def persisting(self, action: Callable[[], object]) -> None:
        """Do it again while a part fails, for a few seconds. After that the IOC goes on trying."""
        give_up_s = time.monotonic() + PARK_WINDOW_S
        while True:
            try:
                action()
                return
            except HardwareError as error:
                is_hopeless = "in use by" in str(error) or not self._link.request.connected
                if is_hopeless or time.monotonic() > give_up_s:
                    raise
            time.sleep(PARK_RETRY_S)

    def _require_shape(self, camera: str, shape: tuple[int, ...]) -> None:
        if shape != (wanted := getattr(self._design, camera).shape):
            raise InputError(
                f"the {camera} gives frames of {shape} rows and columns, and the profile's "
                f"[{camera}] says {wanted}; make the two agree"
            )

    def _retrying(self, attempt: Callable[[bool], T]) -> T | None:
        give_up_s = time.monotonic() + RETRY_WINDOW_S
        for number in range(1, ATTEMPTS + 1):
            try:
                with self._link.naming_failures():
                    return attempt(number > 1)
            except HardwareError:
                self._sent_pattern = None
                if self._halted:
                    break
                if number == ATTEMPTS or time.monotonic() > give_up_s:
                    self._retries = 0
                    raise
                self._retries += 1
                time.sleep(LAST_ATTEMPT_PAUSE_S * (number == ATTEMPTS - 1))
        return None

    def _ask(self, deadline_s: float = MOVE_DEADLINE_S, **fields: Any) -> Reply:
        for signal in (self._link.request, self._link.reply):
            self._link.await_connection(signal)
        self._link.reclaim()
        with self._sending:
            if self._halted:
                raise self._link.failure("it is being parked")
            await_reply = self._link.send(deadline_s, **fields)
        reply = await_reply()
        self.doubts += reply.doubts
        # A move that nobody waited for may have failed unseen, and been made again just now.
        self._retries = max(self._retries, int(reply.after_failure))
        return reply

    def _panel_goal(self, levels: np.ndarray) -> Goal:
        panel = self._parts["panel"]
        checksum = panel.pattern.remember(panel.encode(levels).reshape(panel.shape))
        return Goal(checksum, self.drive.panel_settle_s)

    def _with_pattern(self, goals: dict[str, Goal], levels: np.ndarray) -> dict[str, Any]:
        """Add the panel to `goals`. Returns the fields that carry its pattern, if any must."""
        goals["panel"] = self._panel_goal(levels)
        if (pattern := int(goals["panel"].value)) == self._sent_pattern:
            return {}
        self._sent_pattern = pattern
        return {
            "pattern": pattern,
            "payload": messages.compress(self._parts["panel"].encode(levels)),
        }

    def _move_to(self, shot: Shot, settle: bool) -> None:
        goals, camera = self._shot_goals(shot), self._parts[shot.camera]
        fields = self._with_pattern(goals, shot.levels)
        if camera.foreign:
            with camera.naming_failures():
                camera.get_ready(shot.exposure_s)
        else:
            fields |= {"camera": shot.camera, "exposure_s": float(shot.exposure_s)}
        awaited = list(goals) if settle else []
        reply = self._ask(goals=goals, settle_s=shot.settle_s, wait_for=awaited, **fields)
        for part in reply.moved:
            if None not in (shot.settle_s, goals[part].settle_s):
                goals[part] = Goal(goals[part].value, shot.settle_s)
        self._goals = goals

    def _steady_fields(self) -> dict[str, Any]:
        dark = self.shot is not None and not self.shot.shutter_open
        return {"goals": self._goals, "wait_for": self._actuators, "dark": dark}

    def _next_fields(self) -> dict[str, Any]:
        """The moves that the shot foresees. The next `move_to` does the rest."""
        if (shot := self.shot) is None or shot.then is None:
            return {}
        goals = self._path_goals(shot.then)
        fields = {} if shot.then_levels is None else self._with_pattern(goals, shot.then_levels)
        return {"then": goals, **fields}

    def _expose_in_ioc(self, part: str, camera: Camera, exposure_s: float) -> Exposure:
        shot, following, self._under_way = self.shot, self._next_fields(), {}
        reply = self._ask(
            MOVE_DEADLINE_S + camera.frame_deadline_s(exposure_s),
            camera=part,
            exposure_s=float(shot.exposure_s) if shot and shot.camera == part else None,
            expose=True,
            **self._steady_fields(),
            **following,
        )
        if shot and shot.settle_s is None:
            self._under_way = self._goals | following.get("then", {})
        frame = reply.frame
        assert frame is not None
        counts = np.frombuffer(reply.payload, "<u2").reshape(frame.shape)
        camera.keep(counts.astype(np.uint16), frame.frame_id)
        return Exposure(frame.exposure_s, reply.states, frame.retries)

    def _expose_foreign(self, part: str, camera: Camera, exposure_s: float) -> Exposure:
        """The same steps from here, as the camera is in another IOC."""
        with camera.naming_failures():
            camera.get_ready()
        before = self._ask(**self._steady_fields()).states

        def prove_and_move_on() -> None:
            with self._link.naming_failures():
                self._ask(exposed_with=before, **self._steady_fields(), **self._next_fields())

        with camera.naming_failures():
            camera.take_frame(exposure_s, prove_and_move_on)
            if self.shot is not None:
                self._require_shape(part, camera.image.get().shape)
            return Exposure(camera.exposure_s.get(), before, 0)

    def _path_goals(self, path: Product | LightPath) -> dict[str, Goal]:
        path, settle_s = self.drive.light_path(path), self.drive.rotator_settle_s
        volts = {"input_rotator": path.input_volts, "output_rotator": path.output_volts}
        return self._goals_of(volts, settle_s) | self._goals_of({"polarizer": path.polarizer_deg})

    def _shot_goals(self, shot: Shot) -> dict[str, Goal]:
        """Those of every part but the panel."""
        slots = {"filter_wheel": shot.filter, "target_holder": shot.target}
        return self._path_goals(shot.path) | self._goals_of({"shutter": shot.shutter_open, **slots})

    def _goals_of(
        self, values: Mapping[str, Any], settle_s: float | None = None
    ) -> dict[str, Goal]:
        return {
            part: Goal(self._parts[part].encode(value), settle_s)
            for part, value in values.items()
            if part in self._parts
        }
