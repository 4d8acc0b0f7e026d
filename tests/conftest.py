import os
import tomllib
from importlib.resources import files
from pathlib import Path

import pytest

from krism.instrument.design import Design
from profiles.cli import main
from profiles.connection import Connection
from profiles.profile import load_profile
from tests import programs

pytest_plugins = ["tests.xvfb_fixtures"]

os.environ["MPLBACKEND"] = "Agg"
for variable in ("KRISM_PROFILE", "KRISM_CATALOG", "KRISM_DEBUG"):
    os.environ.pop(variable, None)


# The tests in these folders start IOCs, servers or commands.
SLOW_FOLDERS = {
    *("bring_up", "catalog", "compatibility", "devices"),
    *("plans", "queue", "session", "views"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in SLOW_FOLDERS:
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    result = yield
    if advice := programs.advice(terminalreporter.stats.get("skipped", [])):
        terminalreporter.write_line(advice, yellow=True)
    return result


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public sample data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def small_design():
    tables = tomllib.loads((files("profiles") / "builtin" / "sim-small.toml").read_text())
    return Design(**{name: tables[name] for name in Design.model_fields if name in tables})


@pytest.fixture(scope="session")
def _connection():
    with Connection(load_profile("sim-small")) as connection:
        yield connection, connection.open()


@pytest.fixture
def instrument(_connection):
    """The sim-small bench of seed 0, behind a real IOC, with no catalog."""
    return _connection[1]


@pytest.fixture(scope="session")
def _engine():
    from bluesky import RunEngine

    return RunEngine(call_returns_result=True, context_managers=[])


@pytest.fixture
def engine(_engine):
    """A plain RunEngine. Its `documents` are the (name, document) pairs of this test."""
    _engine.documents = []
    token = _engine.subscribe(lambda *pair: _engine.documents.append(pair))
    yield _engine
    _engine.unsubscribe(token)
    _engine.msg_hook = None
    if _engine.state == "paused":
        _engine.abort()


@pytest.fixture(scope="session")
def session(tmp_path_factory):
    """A session on sim-small, seed 0, shared by tests that leave it sound and uncalibrated."""
    from profiles import open_session

    with open_session("sim-small", tmp_path_factory.mktemp("catalog")) as opened:
        yield opened


@pytest.fixture(scope="session")
def inject():
    """inject(instrument, "camera.fail=1") puts a fault to a simulated bench."""
    from ophyd import EpicsSignal

    def put(instrument, fault):
        signal = EpicsSignal(f"{instrument.prefix}Sim:Fault", string=True, timeout=10)
        instrument.put_and_wait(signal, fault, 10)
        assert signal.get() == fault

    return put


@pytest.fixture
def krism_command(capsys):
    """Runs `krism ...` in this process. Gives (status, standard output, standard error)."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as refused:
            status = refused.code
        return (status, *capsys.readouterr())

    return run
