"""The simulated bench behind the drivers' protocols, in real time, and the PV of its faults."""

import asyncio
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from caproto.server import PVGroup

from krism.errors import HardwareError, InputError
from krism_devices.caproto_internals import intercept
from krism_devices.drivers.ell14 import ELL14
from krism_devices.drivers.fw102c import FW102C
from krism_devices.drivers.lcc25 import LCC25
from krism_devices.drivers.protocols import CameraInfo, Driver, Region
from krism_devices.drivers.sc10 import SC10
from krism_devices.iocs.instrument import InstrumentGroup
from krism_devices.iocs.part import handles, text_pv
from krism_devices.messages import PART_SUFFIXES, Goal, Request
from sim_iocs.bench import CAMERAS, OpticalBench
from sim_iocs.emulators.elliptec import ELL14Emulator
from sim_iocs.emulators.servers import SocketServer
from sim_iocs.emulators.thorlabs import FW102CEmulator, LCC25Emulator, SC10Emulator

# The polarizer, the wheel and the holder move this much faster than the real parts.
MOTOR_TIME_SCALE = 0.05
MAX_BINNING = 4

DRIVER_FAULTS = ("fail", "hang", "die")
NETWORK_FAULTS = ("lose_put", "lose_completion", "lose_monitor")
COMMANDS = ("grab", "show", "set_voltage", "move_to", "set_open")


class Lookahead:
    """Renders what a command leads to in the background, while the parts settle."""

    def __init__(self, bench: OpticalBench) -> None:
        self._bench = bench
        self._worker = ThreadPoolExecutor(2, thread_name_prefix="lookahead")
        self._queued = threading.Event()
        self.camera = CAMERAS[0]
        # The bench builds some tables on first use, which should not hold up a run's first frames.
        self._worker.submit(bench.prepare_target, 1)
        self.start()

    def start(self) -> None:
        """Prepare the next frame, unless that is already waiting to be done."""
        if not self._queued.is_set():
            self._queued.set()
            self._worker.submit(self._prepare)

    def start_noise(self) -> None:
        """Draw the next frame's noise."""
        self._worker.submit(self._bench.prepare_noise, self.camera)

    def _prepare(self) -> None:
        self._queued.clear()
        self._bench.prepare(time.monotonic(), self.camera)


class SimulatedPanel:
    """The bench's panel, as a `Panel` driver."""

    def __init__(self, bench: OpticalBench, lookahead: Lookahead) -> None:
        self._bench, self._lookahead = bench, lookahead

    def shape(self) -> tuple[int, int]:
        """The panel's rows and columns."""
        return self._bench.design.panel.shape

    def show(self, levels: np.ndarray) -> None:
        """Send a picture, which the panel then takes its time to show."""
        self._bench.show(levels, time.monotonic())
        self._lookahead.start()

    def close(self) -> None:
        """The panel keeps its picture."""


class SimulatedCamera:
    """Its sensor is the design's frame. Binning sums the light of neighbouring pixels."""

    def __init__(self, bench: OpticalBench, name: str, lookahead: Lookahead) -> None:
        self._bench, self._name, self._lookahead = bench, name, lookahead
        self._design = bench.sensors[name].design
        self._region = Region(0, 0, self._design.columns, self._design.rows)
        self.set_exposure(0.01)

    def info(self) -> CameraInfo:
        """The camera's name and its sensor's size."""
        return CameraInfo("KRISM", "simulated", self._name, self._design.columns, self._design.rows)

    def region(self) -> Region:
        """The part of the sensor that is read."""
        return self._region

    def set_region(self, region: Region) -> Region:
        """Read the nearest region that fits, and return it."""
        binning = min(max(region.binning, 1), MAX_BINNING)
        left, width = _fitted(region.left, region.width, self._design.columns // binning)
        top, height = _fitted(region.top, region.height, self._design.rows // binning)
        self._region = Region(left, top, width, height, binning)
        return self._region

    def set_exposure(self, seconds: float) -> float:
        """Set the nearest exposure that the camera has, and return it."""
        if not np.isfinite(seconds):
            raise InputError(f"an exposure must be a number of seconds, not {seconds}")
        self._exposure_s = self._bench.sensors[self._name].snap_exposure(seconds)
        return self._exposure_s

    def grab(self) -> np.ndarray:
        """Expose and read one frame, which takes as long as it would on a real camera."""
        start_s = time.monotonic()
        end_s = start_s + self._exposure_s
        self._lookahead.camera = self._name
        # The frame is rendered during its exposure, and again if a command overtakes it.
        foreseen = self._bench.turning_points(start_s, end_s)
        counts = self._bench.render(self._name, start_s, self._exposure_s)
        _sleep_until(end_s)
        if self._bench.turning_points(start_s, end_s) != foreseen:
            counts = self._bench.render(self._name, start_s, self._exposure_s)
        self._lookahead.start_noise()
        counts = self._read_region(counts)
        _sleep_until(end_s + self._design.readout_s)
        return counts

    def close(self) -> None:
        """There is nothing to let go of."""

    def _read_region(self, counts: np.ndarray) -> np.ndarray:
        region, size = self._region, self._region.binning
        counts = counts[size * region.top :, size * region.left :]
        counts = counts[: size * region.height, : size * region.width]
        if size == 1:
            return np.ascontiguousarray(counts)
        sums = counts.reshape(region.height, size, region.width, size).sum(axis=(1, 3))
        sums = np.rint(sums - (size**2 - 1) * self._design.black_level_counts)
        return np.clip(sums, 0, self._design.max_counts).astype(np.uint16)


class _Holder(FW102C):
    """A move lasts until the new target can be rendered, as a camera may not take that long."""

    def __init__(self, bench: OpticalBench, port: str) -> None:
        super().__init__(port)
        self._bench = bench

    def move_to(self, slot: int) -> None:
        super().move_to(slot)
        self._bench.prepare_target(slot)


class SimulatedParts:
    """Every part of a bench. The serial ones are the real drivers, talking to emulators.

    openers: by part, a function that opens its driver.
    emulators, servers: by serial part, for faults on its line.
    """

    def __init__(self, bench: OpticalBench) -> None:
        self._lookahead = Lookahead(bench)
        self.openers: dict[str, Callable[[], Driver]] = {
            name: partial(SimulatedCamera, bench, name, self._lookahead) for name in CAMERAS
        }
        self.openers["panel"] = partial(SimulatedPanel, bench, self._lookahead)
        self.emulators: dict[str, Any] = {}
        self.servers: dict[str, SocketServer] = {}

        # Controllers wake with their outputs at zero, whatever the design says.
        for name in ("input_rotator", "output_rotator"):
            bench.set_voltage(name, 0.0, time.monotonic())
            self._serve(name, LCC25, LCC25Emulator(_stamped(partial(bench.set_voltage, name))))
        if "polarizer" not in bench.without:
            bench.set_polarizer(0.0, time.monotonic())
        mount = ELL14Emulator(_stamped(bench.set_polarizer), MOTOR_TIME_SCALE)
        self._serve("polarizer", ELL14, mount)
        self._serve("shutter", SC10, SC10Emulator(_stamped(bench.set_shutter), MOTOR_TIME_SCALE))
        parts = bench.design.calibration
        self._serve_selector("filter_wheel", bench.set_filter, len(parts.filter_names))
        self._serve_selector("target_holder", bench.set_target, len(parts.targets))
        self.openers["target_holder"] = partial(_Holder, bench, self.servers["target_holder"].port)

    def close(self) -> None:
        """Stop the emulators' servers."""
        for server in self.servers.values():
            server.close()

    def _serve(self, name: str, driver: Callable[[str], Driver], emulator: Any) -> None:
        self.emulators[name], self.servers[name] = emulator, SocketServer(emulator)
        self.openers[name] = partial(driver, self.servers[name].port)

    def _serve_selector(self, name: str, move: Callable[[int, float], None], slots: int) -> None:
        def arrived(slot: int) -> None:
            move(slot, time.monotonic())
            self._lookahead.start()

        emulator = FW102CEmulator(arrived, MOTOR_TIME_SCALE)
        emulator.settings["pcount"] = 6 if slots <= 6 else 12
        self._serve(name, FW102C, emulator)


def _stamped(command: Callable[[Any, float], None]) -> Callable[[Any], None]:
    return lambda value: command(value, time.monotonic())


def _fitted(start: int, size: int, limit: int) -> tuple[int, int]:
    start = min(max(start, 0), limit - 1)
    return start, min(max(size, 1), limit - start)


def _sleep_until(moment_s: float) -> None:
    time.sleep(max(0.0, moment_s - time.monotonic()))


class _FaultyDriver:
    def __init__(self, driver: Any, before_command: Callable[[], None]) -> None:
        self._driver, self._before_command = driver, before_command

    def __getattr__(self, name: str) -> Any:
        if name in COMMANDS:
            self._before_command()
        return getattr(self._driver, name)


class FaultGroup(PVGroup):
    """Put "NAME=NUMBER" for a fault of the scene, or "PART.KIND=COUNT" for a part's next commands.

    fail: the driver reports an error. hang: it never returns. die: the IOC's process ends.
    lose_put: the put never arrives. lose_completion: its answer never does.
    lose_monitor: the part's monitor updates are not sent.
    power_cut: at once, a serial part goes back to the state in which it wakes.
    unplug: a serial part's cable is out for this many seconds.
    """

    fault = text_pv("Fault", "The fault to inject", read_only=False)

    def __init__(self, prefix: str, *, bench: OpticalBench) -> None:
        super().__init__(prefix)
        self._bench, self._parts = bench, SimulatedParts(bench)
        self.openers = {part: partial(self._open, part) for part in self._parts.openers}
        self._pending: Counter[tuple[str, str]] = Counter()

    @handles(fault.putter)
    async def _put_fault(self, _: Any, text: str) -> None:
        name, _, number = text.partition("=")
        part, _, kind = name.partition(".")
        if not kind:
            self._bench.set_fault(name, float(number), time.monotonic())
        elif part in self._parts.emulators and kind == "power_cut":
            if int(number or 1):
                self._parts.emulators[part].cut_power()
        elif part in self._parts.servers and kind == "unplug":
            server, seconds = self._parts.servers[part], float(number)
            await asyncio.to_thread(server.unplug)
            asyncio.get_running_loop().call_later(seconds, server.plug)
        elif part in PART_SUFFIXES and kind in DRIVER_FAULTS + NETWORK_FAULTS:
            self._pending[part, kind] = int(number)
        else:
            raise InputError(f"there is no fault {name!r}")

    def tamper_with(self, instrument: InstrumentGroup) -> None:
        """Let the faults of the network strike each part's own PVs, and the requests for it."""
        for part, group in instrument.parts.items():
            for channel in group.pvdb.values():
                channel.publish = partial(self._publish, part, channel.publish)
                if not channel.pvspec.read_only:
                    intercept(channel, "write", partial(partial, self._put, part))
        intercept(instrument.request, "write", partial(partial, self._put_request))
        sequencer = instrument.sequencer
        sequencer.start_move = partial(self._start_move, sequencer.start_move)  # type: ignore

    def _open(self, part: str) -> Any:
        return _FaultyDriver(self._parts.openers[part](), partial(self._before_command, part))

    def _strikes(self, part: str, kind: str) -> bool:
        if self._pending[part, kind] <= 0:
            return False
        self._pending[part, kind] -= 1
        return True

    def _before_command(self, part: str) -> None:
        if self._strikes(part, "die"):
            os._exit(1)
        if self._strikes(part, "hang"):
            threading.Event().wait()
        if self._strikes(part, "fail"):
            raise HardwareError("an injected fault")

    async def _put(self, part: str, put: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if self._strikes(part, "lose_put"):
            return None
        result = await put(*args, **options)
        if self._strikes(part, "lose_completion"):
            await asyncio.Event().wait()
        return result

    async def _put_request(
        self, put: Callable[..., Any], host: str, user: str, data: Any, *args: Any, **options: Any
    ) -> Any:
        request = Request.decode(data)
        put_request = partial(put, host, user, data, *args, **options)
        if request.camera and request.expose:
            return await self._put(request.camera, put_request)
        result = await put_request()
        if any(self._strikes(part, "lose_completion") for part in request.goals):
            await asyncio.Event().wait()
        return result

    def _start_move(self, start: Callable[[str, Goal], None], part: str, goal: Goal) -> None:
        if not self._strikes(part, "lose_put"):
            start(part, goal)

    async def _publish(self, part: str, publish: Callable[..., Any], flags: int) -> None:
        if not self._strikes(part, "lose_monitor"):
            await publish(flags)
