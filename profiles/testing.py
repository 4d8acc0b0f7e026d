"""Pytest fixtures that test a lab's own plans against the simulated IOCs.

Turn them on with ``pytest_plugins = ["profiles.testing"]`` in the top `conftest.py`.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import pytest

import krism
import plans
from krism.errors import InputError
from krism.files.cubes import StoredCube
from profiles.profile import load_profile
from profiles.session import Session, open_session


@pytest.fixture(scope="session")
def krism_bench() -> dict[str, Any]:
    """Keywords for `open_session`. Override this fixture to test on another simulated bench."""
    return {}


@pytest.fixture
def krism_session(_krism_uncalibrated: Session) -> Iterator[Session]:
    """A session on a simulated bench that is built to design, so acquire with `nominal=True`."""
    yield from _lent(_krism_uncalibrated)


@pytest.fixture
def krism_calibrated_session(_krism_calibrated: Session) -> Iterator[Session]:
    """A session on a simulated bench with hidden errors, calibrated once for all tests."""
    yield from _lent(_krism_calibrated)


@pytest.fixture
def krism_true_scene(tmp_path_factory: pytest.TempPathFactory) -> Callable[[Session], StoredCube]:
    """Gives the scene before a session's bench: `data`, in its own units, and `wavelengths_nm`."""

    def true_scene(session: Session) -> StoredCube:
        path = tmp_path_factory.mktemp("krism-scene") / "scene.npz"
        session.connection.save_true_scene(path)
        scene = krism.read_cube(path)
        path.unlink()
        return scene

    return true_scene


@pytest.fixture(scope="session")
def _krism_uncalibrated(
    krism_bench: dict[str, Any], tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Session]:
    with _opened(tmp_path_factory.mktemp("krism-catalog"), krism_bench | {"seed": 0}) as session:
        yield session


@pytest.fixture(scope="session")
def _krism_calibrated(
    krism_bench: dict[str, Any], tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Session]:
    with _opened(tmp_path_factory.mktemp("krism-catalog"), {"seed": 1} | krism_bench) as session:
        session.run(plans.calibrate(session.instrument, quiet=True))
        yield session


def _opened(catalog: Path, bench: dict[str, Any]) -> Session:
    # The simulator does at once whatever the operator is asked.
    options = {"profile": "sim-small", "catalog": catalog, "ask": lambda _: None, **bench}
    if not load_profile(profile := options["profile"]).simulation:
        raise InputError(f"tests must not move a real bench, and {profile} has no [simulation]")
    return open_session(**options)


def _lent(session: Session) -> Iterator[Session]:
    """Lend a session to one test, and then undo what would mislead the next."""
    # It imports ophyd, which must wait until a session has said where its IOCs are.
    from profiles.engine import abort

    engine, connection = session.RE, session.connection
    metadata, bench = deepcopy(dict(engine.md)), connection.profile.simulation
    parts = session.instrument.parts
    slots = {
        name: parts[name].position for name in parts.keys() & {"filter_wheel", "target_holder"}
    }
    yield session
    abort(engine)
    session.instrument.park().wait()
    for name, slot in slots.items():
        if parts[name].position != slot:
            parts[name].set(slot).wait()
    engine.md.clear()
    engine.md.update(metadata)
    if bench and connection.profile.simulation != bench:
        session.set_scene(bench.scene, stretch=bench.stretch)
