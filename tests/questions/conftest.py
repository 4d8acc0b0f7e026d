import pytest

from krism.array_bench import ArrayBench
from krism.diffraction import design_optics


@pytest.fixture(scope="session")
def optics(small_design):
    return design_optics(small_design.optics, 15.0, (60, 75), range(400, 701, 10))


@pytest.fixture(scope="session")
def bench_on(optics):
    return lambda cube: ArrayBench(cube, optics, pattern_diffraction=True)
