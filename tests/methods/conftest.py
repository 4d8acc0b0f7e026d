import numpy as np
import pytest

import krism


class MatrixBench:
    """Exact products with a cube, plus white noise of a size relative to each frame's peak."""

    def __init__(self, cube, noise=0.0):
        rows, columns, bands = cube.shape
        self.cube, self.noise, self.rng = cube, noise, np.random.default_rng(1)
        self.optics = krism.Optics(
            (rows, columns), np.linspace(400, 700, bands), np.eye(bands), np.ones((1, 1, 1)), [550]
        )

    def image(self, code):
        return self._read(self.cube @ code)

    def spectrum(self, mask):
        return self._read(np.tensordot(mask, self.cube, axes=2))

    def _read(self, light):
        deviation = self.noise * light.max()
        return self.rng.normal(light, deviation), np.full(light.shape, deviation**2)


@pytest.fixture(scope="session")
def bench_on():
    return MatrixBench


@pytest.fixture(scope="session")
def bench_of_rank():
    def make(rank, noise=0.0, seed=0, shape=(14, 12, 24)):
        rng = np.random.default_rng(seed)
        amounts = rng.random((*shape[:2], rank)) ** 3
        return MatrixBench(amounts @ rng.random((rank, shape[2])) ** 3, noise)

    return make
