"""From a profile to its connected instrument. A simulated IOC is a child that ends with us."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from krism.errors import HardwareError, InputError
from krism_devices import network
from krism_devices.messages import PART_SUFFIXES
from krism_devices.threads import in_background
from profiles.profile import Endpoint, Profile, anchored_scene

if TYPE_CHECKING:
    from krism_devices.instrument import Instrument

ANSWER_DEADLINE_S = 120.0
STOP_DEADLINE_S = 5.0
CONNECT_DEADLINE_S = 5.0


class Simulator:
    """Starts at once, so that the caller can do other work until `await_ready`.

    What concerns its scene goes through the process's pipes, where no plan or device can reach it.

    Args:
        profile: A profile with a [simulation] table.
        endpoint: Where the IOC is to answer. By default it gets a prefix and a port of its own.
        restarts: Another value gives the same bench with other noise, as a resumed run needs.
    """

    def __init__(
        self, profile: Profile, endpoint: Endpoint | None = None, restarts: int = 0
    ) -> None:
        self._held = ExitStack()
        self.endpoint = endpoint or Endpoint(
            prefix=f"KRISM:{secrets.token_hex(3)}:",
            port=self._held.enter_context(network.reserved_port()),
        )
        self._configuration: dict[str, Any] = {
            "design": profile.design.model_dump(),
            "bench": profile.model_dump()["simulation"] | {"restarts": restarts},
            "is_private": endpoint is None,
            **self.endpoint.model_dump(),
        }
        self._start()

    def await_ready(self) -> list[str]:
        """Returns what the bench has to say of its scene."""
        assert self.process.stdout is not None
        try:
            line = in_background(self.process.stdout.readline, "simulator").result(
                ANSWER_DEADLINE_S
            )
        except (TimeoutError, KeyboardInterrupt) as error:
            # Its answer would be taken for that to the next question.
            self.process.kill()
            self.process.wait()
            if isinstance(error, KeyboardInterrupt):
                raise
            line = ""
        if not line:
            self._errors.seek(0)
            last_words = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise HardwareError(f"the simulated bench did not start: {last_words or 'no answer'}")
        answer = json.loads(line)
        if "error" in answer:
            raise InputError(answer["error"])
        return answer["notices"]

    def set_scene(self, **keys: Any) -> list[str]:
        """Change the keys of [simulation] that give the scene, and return the bench's notices."""
        notices = self._ask(set_scene=keys)
        self._configuration["bench"] |= keys
        return notices

    def save_scene(self, path: Path) -> None:
        """Have the true scene written to `path`, as `cube` and `wavelengths_nm` in an .npz."""
        self._ask(save_scene=str(path))

    def revive(self) -> None:
        """Start again if the process has died."""
        if self.process.poll() is not None:
            self._end()
            self._configuration["bench"]["restarts"] += 1
            self._start()
            self.await_ready()

    def stop(self) -> None:
        """End the process, and let go of its port."""
        self._end()
        self._held.close()

    def _start(self) -> None:
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        # One BLAS thread leaves a core to the plan. -P keeps the user's folder off the path.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "sim_iocs"],
            # The child exits when this pipe closes, however the parent ends.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=environment,
            text=True,
            # Ctrl-C pauses the plan; it must not reach the hardware.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._send(self._configuration)

    def _send(self, message: dict[str, Any]) -> None:
        # If the process has died, the wait for its answer says why.
        with suppress(BrokenPipeError):
            print(json.dumps(message), file=self.process.stdin, flush=True)

    def _ask(self, **command: Any) -> list[str]:
        self.revive()
        self._send(command)
        return self.await_ready()

    def _end(self) -> None:
        self.process.terminate()
        try:
            self.process.communicate(timeout=STOP_DEADLINE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()
        self._errors.close()


class Connection:
    """A simulated IOC starts at once, and loads while the caller does other work before `open`.

    Attributes:
        profile: The profile, with the scene that is now in view.
        origin: What a run records of that profile. `set_scene` keeps it up to date.
    """

    def __init__(self, profile: Profile, *, attach: bool = False, restarts: int = 0) -> None:
        self.profile, self.origin = profile, profile.origin
        self.simulator: Simulator | None = None
        self.notices: list[str] = []
        self._is_loading = bool(profile.simulation) and not attach
        self._undo = ExitStack()
        if self._is_loading:
            self.simulator = Simulator(profile, restarts=restarts)
            self._undo.callback(self.simulator.stop)
        self.endpoint = self.simulator.endpoint if self.simulator else profile.ioc
        # Before ophyd is imported: if it chooses pyepics, that reads the list only once.
        addresses = [place.address for place in (self.endpoint, *profile.area_detectors.values())]
        addresses += profile.channel_access_addresses
        network.start_searching(addresses)
        self._undo.callback(network.stop_searching, addresses)

    def open(self, catalog: Any = None, *, wait: bool = True) -> "Instrument":
        """The instrument. With `wait`, a part that does not answer is refused by name.

        Without it, call `await_server` before using the instrument.
        """
        from krism_devices.caproto_internals import forget_server
        from krism_devices.instrument import Instrument

        profile = self.profile
        if self.simulator:
            self._undo.callback(forget_server, self.endpoint.port, self.endpoint.prefix)
        instrument = Instrument(
            self.endpoint.prefix,
            design=profile.design,
            label=profile.label,
            catalog=catalog,
            fitted=profile.fitted,
            without=PART_SUFFIXES.keys() - profile.fitted,
            allow_for_diffraction=profile.allow_for_diffraction,
            camera_prefixes={part: ioc.prefix for part, ioc in profile.area_detectors.items()},
        )
        self._undo.callback(instrument.destroy)
        if wait:
            self.await_server()
            instrument.connect(CONNECT_DEADLINE_S)
        return instrument

    def await_server(self) -> None:
        """Wait until a simulated bench of its own has loaded."""
        if self.simulator and self._is_loading:
            self.notices, self._is_loading = self.simulator.await_ready(), False

    def import_meanwhile(self, *modules: str) -> None:
        """Import these, unless a simulated bench refuses its settings first."""
        for module in modules:
            if self.simulator and self.simulator.process.poll() is not None:
                self.await_server()
            import_module(module)

    def set_scene(self, scene: str | Path, *, stretch: bool | None = None) -> list[str]:
        """Put a built-in scene or a file before the simulated bench, and return its notices."""
        simulator, before = self._own_simulator(), self.profile.simulation
        assert before is not None
        if not isinstance(scene, str | Path):
            raise InputError(f"a scene is a built-in name or a file, not a {type(scene).__name__}")
        keys = {
            "scene": anchored_scene(scene, Path.cwd()),
            "stretch": before.stretch if stretch is None else bool(stretch),
        }
        notices = simulator.set_scene(**keys)
        self.profile = self.profile.model_copy(
            update={"simulation": before.model_copy(update=keys)}
        )
        self.origin.update(self.profile.origin)
        return notices

    def save_true_scene(self, path: str | Path) -> None:
        """Have the simulated bench write its scene as an .npz file, to score a finished cube."""
        self._own_simulator().save_scene(Path(path).expanduser().resolve())

    def _own_simulator(self) -> Simulator:
        if self.simulator:
            return self.simulator
        if self.profile.simulation:
            raise InputError("the scene belongs to the running `krism ioc`; give that --scene")
        raise InputError(
            f"only a simulated bench has a scene to set, and {self.profile.name} is real"
        )

    def close(self) -> None:
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
