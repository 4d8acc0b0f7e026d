"""However a session's process ends, the shutter is closed and the run is recorded as it was."""

import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from profiles.profile import BUILTIN_FOLDER

pytestmark = pytest.mark.slow

SCRIPT = """
import signal, sys, time
import plans, profiles
from tests.plans.interrupting import pause
from bluesky import plan_stubs as bps
from bluesky.utils import RunEngineInterrupted

# Under nohup the tests, and so their children, ignore it, and a session would leave it so.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
profile, catalog, state = sys.argv[1:]
session = profiles.open_session(profile, catalog, attach=True)

def from_third_frame(_, event):
    if event["seq_num"] >= 3 and "tag_group" in event["data"]:
        if state == "paused":
            pause(session.RE)
        else:
            if event["seq_num"] == 3:
                print("ready", flush=True)
            time.sleep(1)  # so that the run lasts until the signal comes

if state == "idle":
    session.RE(bps.mv(session.instrument.shutter, "open"))
    print("ready", flush=True)
    time.sleep(200)
session.RE.subscribe(from_third_frame, "event")
try:
    session.RE(plans.acquire(session.instrument, method="hadamard", nominal=True))
except RunEngineInterrupted:
    pass
"""


@pytest.fixture
def start(session, tmp_path):
    """Starts another process on the IOC of the tests' session, with a terminal of its own."""
    ioc, profile = session.connection.endpoint, tmp_path / "bench.toml"
    design = (BUILTIN_FOLDER / "sim-small.toml").read_text()
    profile.write_text(f'{design}\n[ioc]\nprefix = "{ioc.prefix}"\nport = {ioc.port}\n')
    children = []

    def child(state, **streams):
        command = [sys.executable, "-c", SCRIPT, profile, session.location, state]
        children.append(subprocess.Popen(command, cwd=Path(__file__).parents[2], **streams))
        return children[-1]

    yield child
    for process in children:
        process.kill()
        process.wait()


def assert_parked(session):
    assert (session.instrument.shutter.position, session.instrument.holder.get()) == (0, "")


@pytest.mark.parametrize(
    ("state", "number"), [("idle", signal.SIGTERM), ("running", signal.SIGHUP)]
)
def test_a_signal_closes_the_shutter_even_if_the_terminal_is_gone(session, start, state, number):
    ours, theirs = pty.openpty()
    child = start(state, stdout=theirs, stderr=theirs)
    os.close(theirs)
    with open(ours) as terminal:  # noqa: PTH123
        assert any("ready" in line for line in terminal)
        assert session.instrument.shutter.position == 1
    child.send_signal(number)
    assert child.wait(60) == -number
    assert_parked(session)
    if state == "running":
        assert session.runs[-1].metadata["stop"]["exit_status"] == "abort"


def test_leaving_while_paused_aborts_the_run_quietly(session, start):
    child = start("paused", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    _, errors = child.communicate(timeout=120)
    assert child.returncode == 0
    assert not any(word in errors for word in ("Traceback", "Error", "Warning")), errors
    assert_parked(session)
    assert session.runs[-1].metadata["stop"]["exit_status"] == "abort"
