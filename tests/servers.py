"""Real servers for tests, each in a process group of its own."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil


def until(condition, deadline_s=180):
    """Poll it, and give its first true value."""
    deadline = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def children_running(word, parent=None):
    """Its descendants whose command has this word, once there is one.

    A new process shows no command for a moment, and others may end while they are listed.
    """

    def is_running(child):
        with suppress(psutil.NoSuchProcess):
            return word in " ".join(child.cmdline())

    parent = parent or psutil.Process()
    return until(lambda: list(filter(is_running, parent.children(recursive=True))), 60)


@contextmanager
def serving(command, folder, **environment):
    process = subprocess.Popen(
        [str(word) for word in command],
        cwd=folder,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield psutil.Process(process.pid)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def listening_hosts(processes):
    """The addresses at which these processes accept TCP connections."""
    return {
        connection.laddr.ip
        for process in processes
        for connection in process.net_connections("tcp")
        if connection.status == psutil.CONN_LISTEN
    }
