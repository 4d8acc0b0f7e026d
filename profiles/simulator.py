"""The simulated bench's IOC, as a child process that cannot outlive its parent."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
import threading

from krism.errors import HardwareError, InputError
from krism_devices.network import free_port
from profiles.profile import Endpoint, Profile

START_DEADLINE_S = 120.0
STOP_DEADLINE_S = 5.0


def private_endpoint() -> Endpoint:
    """A prefix and a loopback port that no other IOC has."""
    return Endpoint(prefix=f"KRISM:{secrets.token_hex(3)}:", port=free_port())


class Simulator:
    """Starts at once, so that the caller can do other work until `await_ready`.

    Args:
        profile: A profile with a [simulation] table.
        endpoint: Where the IOC is to answer.
        restarts: Another value gives the same bench with other noise, as a resumed run needs.
    """

    def __init__(self, profile: Profile, endpoint: Endpoint, restarts: int = 0) -> None:
        self.endpoint, self._restarts = endpoint, restarts
        self._configuration = {
            "design": profile.design.model_dump(),
            "bench": profile.model_dump()["simulation"],
            **endpoint.model_dump(),
        }
        self._start()

    def _start(self) -> None:
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        # One BLAS thread leaves a core to the plan. -P keeps the user's folder off the path.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "sim_iocs"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=environment,
            text=True,
            # Ctrl-C pauses the plan; it must not reach the hardware.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self.process.stdin is not None
        # The child exits when this pipe closes, however the parent ends.
        configuration = json.dumps(self._configuration | {"restarts": self._restarts})
        print(configuration, file=self.process.stdin, flush=True)

    def await_ready(self) -> list[str]:
        """Returns what the bench has to say of its scene."""
        assert self.process.stdout is not None
        deadline = threading.Timer(START_DEADLINE_S, self.process.kill)
        deadline.daemon = True
        deadline.start()
        try:
            line = self.process.stdout.readline()
        finally:
            deadline.cancel()
        if not line:
            self._errors.seek(0)
            last_words = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise HardwareError(f"the simulated bench did not start: {last_words or 'no answer'}")
        greeting = json.loads(line)
        if "error" in greeting:
            raise InputError(greeting["error"])
        return greeting["notices"]

    def revive(self) -> None:
        """Start again if the process has died."""
        if self.process.poll() is not None:
            self.stop()
            self._restarts += 1
            self._start()
            self.await_ready()

    def stop(self) -> None:
        """End the process."""
        self.process.terminate()
        try:
            self.process.communicate(timeout=STOP_DEADLINE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()
        self._errors.close()
