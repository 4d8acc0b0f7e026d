from functools import cache

import numpy as np
import pytest

from benchmarks.calibration import calibrate
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.scenes import Scene


@pytest.fixture(scope="session")
def design():
    return load_profile("sim-small").design


@pytest.fixture(scope="session")
def reflectances(design):
    """Of the scene's four quarters."""
    phase = np.linspace(0, np.pi, design.optics.bands)
    return np.array([0.8 + 0 * phase, *(0.45 + 0.35 * np.cos(n * phase) for n in (1, 2, -3))])


@pytest.fixture(scope="session")
def rig_of(design, reflectances):
    """rig_of(seed) is a new bench, looking at four coloured quarters under a reddish lamp."""
    shape = (design.optics.rows, design.optics.columns)
    rows, columns = np.indices(shape) * 2 // np.reshape(shape, (2, 1, 1))
    quarters = np.array([2 * rows + columns == n for n in range(4)], dtype=np.float32)
    lamp = np.linspace(0.4, 1, design.optics.bands)
    scene = Scene(quarters, reflectances * lamp, shape, lamp)
    return lambda seed, design=design: DirectRig(OpticalBench(design, seed, scene))


@pytest.fixture(scope="session")
def outcomes_of(rig_of):
    return cache(lambda seed: calibrate(rig_of(seed)))


@pytest.fixture
def rig(rig_of):
    return rig_of(2)


@pytest.fixture
def calibration(outcomes_of):
    """Of the bench in `rig`."""
    return outcomes_of(2)["verification"].calibration


@pytest.fixture(scope="session")
def realistic_outcomes(design):
    """Of seed 2 with the basic effects, and a design that states no colour."""
    return calibrate(DirectRig(OpticalBench(design, 2, realistic="basic")))
