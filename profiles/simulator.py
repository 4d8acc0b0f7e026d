"""The simulated bench's IOC, as a child process that cannot outlive its parent."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from krism.errors import HardwareError, InputError
from krism_devices.network import reserved_port
from profiles.profile import Endpoint, Profile

ANSWER_DEADLINE_S = 120.0
STOP_DEADLINE_S = 5.0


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
            prefix=f"KRISM:{secrets.token_hex(3)}:", port=self._held.enter_context(reserved_port())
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
        deadline = threading.Timer(ANSWER_DEADLINE_S, self.process.kill)
        deadline.daemon = True
        deadline.start()
        try:
            line = self.process.stdout.readline()
        except KeyboardInterrupt:
            # Its answer would be taken for that to the next question.
            self.process.kill()
            self.process.wait()
            raise
        finally:
            deadline.cancel()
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
