import os
from contextlib import ExitStack

import pytest

from sim_iocs.emulators.servers import PtyServer, SocketServer


@pytest.fixture
def serve():
    """serve(emulator) puts it on a pty, or on a socket where there are none."""
    default = PtyServer if hasattr(os, "openpty") else SocketServer
    with ExitStack() as stack:
        yield lambda emulator, server=default: stack.enter_context(server(emulator))
