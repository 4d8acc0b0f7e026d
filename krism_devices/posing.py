"""Bring the instrument's parts to a shot's state, and tell whether they are really there."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ophyd.status import DeviceStatus

from krism.errors import HardwareError, InputError
from krism.frames import PRODUCTS, Product
from krism.instrument.shots import LightPath, Shot
from krism_devices.state import PartState, unpack

if TYPE_CHECKING:
    from krism_devices.instrument import Instrument

ATTEMPTS = 3
# No new attempt starts after this long, which bounds how long a failure takes to show.
RETRY_WINDOW_S = 8.0
POSE_DEADLINE_S = 60.0


class Goal(NamedTuple):
    """settle_s is None for a part that the IOC alone times."""

    value: Any
    settle_s: float | None = None


class Poser:
    """Its blocking methods run on the instrument's own thread, one at a time."""

    def __init__(self, instrument: "Instrument") -> None:
        self._instrument = instrument
        self._parts = instrument.parts
        self._moves: dict[str, tuple[Any, DeviceStatus]] = {}
        self._goals: dict[str, Goal] = {}
        self.shot: Shot | None = None
        self._halted = False
        self._starting_moves = threading.Lock()

    def forget(self) -> None:
        """Hold the instrument to no shot: a trigger then takes it as it stands."""
        self.shot, self._goals = None, {}

    def halt(self) -> None:
        """Have the action in flight start no further move, and end quietly."""
        with self._starting_moves:
            self._halted = True
        self.forget()

    def carry_on(self) -> None:
        self._halted = False

    def read_states(self) -> dict[str, PartState]:
        self._instrument.await_connection(self._instrument.states)
        self._instrument.reclaim()
        states = unpack(self._instrument.states.get())
        return {part: state for part, state in states.items() if part in self._parts}

    def mode(self, states: Mapping[str, PartState]) -> str:
        for mode in PRODUCTS:
            goals = self._path_goals(self._instrument.drive.light_path(mode))
            if all(self._reached(part, states[part], goal) for part, goal in goals.items()):
                return mode
        return "other"

    def check(self, shot: Shot) -> None:
        """Refuse a shot that cannot be taken, before anything moves."""
        if shot.camera not in self._parts:
            raise InputError(f"this needs the {shot.camera}; add [drivers.{shot.camera}]")
        wanted = getattr(self._instrument.design, shot.camera).shape
        shape = self._instrument.frame_shapes.get(shot.camera, wanted)
        # A camera that could not be opened has no size, and its own error says more.
        if any(shape) and shape != wanted:
            raise InputError(
                f"the {shot.camera} gives frames of {shape} rows and columns, and the profile's "
                f"[{shot.camera}] says {wanted}; make the two agree"
            )
        capped = self._instrument.placed_by_hand.get("shutter") == "closed"
        if "shutter" not in self._parts and shot.shutter_open == capped:
            raise InputError(f"this bench has no shutter: {'un' * capped}cap the lens first")
        self._parts[shot.camera].exposure_s.check_value(shot.exposure_s)
        for part, goal in self._shot_goals(shot).items():
            self._parts[part].check_value(goal.value)

    def pose(self, shot: Shot) -> None:
        self.shot = shot
        self.retrying(lambda: self._pose(shot))

    def restore(self) -> None:
        """Move back whatever has left the shot's state."""
        if (shot := self.shot) is not None:
            self._pose(shot)

    def switch_path(self, mode: Product) -> None:
        self.forget()
        goals = self._path_goals(self._instrument.drive.light_path(mode))

        def switch() -> None:
            self._start_moves(goals, self.read_states())
            self._await_moves(goals)

        self.retrying(switch)

    def start_next(self, states: Mapping[str, PartState]) -> None:
        """Start the moves that the shot foresees. The next `pose` waits, and does the rest."""
        shot, drive = self.shot, self._instrument.drive
        if shot is None or shot.then is None:
            return
        goals = self._path_goals(drive.light_path(shot.then))
        if shot.then_levels is not None:
            goals["panel"] = Goal(shot.then_levels, drive.panel_settle_s)
        self._start_moves(goals, states)

    def retrying(
        self, action: Callable[[], None], recover: Callable[[], None] | None = None
    ) -> None:
        give_up_s = time.monotonic() + RETRY_WINDOW_S
        for attempt in range(1, ATTEMPTS + 1):
            try:
                with self._instrument.naming_failures():
                    if attempt > 1 and recover:
                        recover()
                    return action()
            except HardwareError:
                if self._halted:
                    return
                if attempt == ATTEMPTS or time.monotonic() > give_up_s:
                    raise

    def await_steady(self) -> dict[str, PartState]:
        """The state of every part, once each is where it should be and has settled."""
        while True:
            # Looked at first, so that a move that ends during the read is not taken for a failure.
            moving = {part for part, (_, move) in self._moves.items() if not move.done}
            states = self.read_states()
            remaining_s = max(
                self._remaining_s(part, state, part in moving) for part, state in states.items()
            )
            if remaining_s <= 0:
                return states
            time.sleep(remaining_s)

    def _remaining_s(self, part: str, state: PartState, moving: bool) -> float:
        goal, device = self._goals.get(part), self._parts[part]
        if math.isnan(state.value) or (goal and not self._reached(part, state, goal)):
            if moving or device.busy.get():
                return 0.002
            raise device.failure(device.error.get() or "it is not where it was sent")
        settle_s = state.settle_s if goal is None or goal.settle_s is None else goal.settle_s
        return settle_s - state.age_s

    def _pose(self, shot: Shot) -> None:
        goals, states = self._shot_goals(shot), self.read_states()
        if shot.settle_s is not None:
            for part, goal in goals.items():
                if goal.settle_s is not None and not self._reached(part, states[part], goal):
                    goals[part] = Goal(goal.value, shot.settle_s)
        self._start_moves(goals, states)
        self._parts[shot.camera].exposure_s.change(shot.exposure_s)
        if shot.shutter_open:
            self._await_moves(goals)
        else:
            self._await_moves({part: goals[part] for part in goals if part == "shutter"})
            goals = {
                part: goal if part == "shutter" else Goal(goal.value, 0.0)
                for part, goal in goals.items()
            }
        self._goals = goals

    def _start_moves(self, goals: Mapping[str, Goal], states: Mapping[str, PartState]) -> None:
        for part, goal in goals.items():
            value, move = self._moves.get(part, (None, None))
            if move is not None and not move.done:
                if value is goal.value:
                    continue
            elif self._reached(part, states[part], goal):
                self._moves.pop(part, None)
                continue
            settle_s = None if goal.settle_s == states[part].settle_s else goal.settle_s
            with self._starting_moves:
                if self._halted:
                    raise self._instrument.failure("it is being parked")
                move = self._parts[part].set(goal.value, settle_s=settle_s)
            self._moves[part] = (goal.value, move)

    def _await_moves(self, goals: Mapping[str, Goal]) -> None:
        for part in goals.keys() & self._moves.keys():
            self._moves.pop(part)[1].wait()

    def _reached(self, part: str, state: PartState, goal: Goal) -> bool:
        return self._parts[part].shows(state.value, goal.value)

    def _path_goals(self, path: LightPath) -> dict[str, Goal]:
        settle_s = self._instrument.drive.rotator_settle_s
        goals = {
            "input_rotator": Goal(path.input_volts, settle_s),
            "output_rotator": Goal(path.output_volts, settle_s),
            "polarizer": Goal(path.polarizer_deg),
        }
        return {part: goal for part, goal in goals.items() if part in self._parts}

    def _shot_goals(self, shot: Shot) -> dict[str, Goal]:
        drive = self._instrument.drive
        goals = self._path_goals(drive.light_path(shot.path)) | {
            "panel": Goal(shot.levels, drive.panel_settle_s),
            "shutter": Goal(shot.shutter_open),
            "filter_wheel": Goal(shot.filter),
            "target_holder": Goal(shot.target),
        }
        return {part: goal for part, goal in goals.items() if part in self._parts}
