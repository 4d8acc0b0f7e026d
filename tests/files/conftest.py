import numpy as np
import pytest


@pytest.fixture
def data():
    """A cube whose three sizes differ, and whose neighbours are alike, as in a real one."""
    row, column, band = np.ogrid[:14, :19, :12]
    shape = 900 + 700 * np.sin(row / 9 + band / 7) * np.cos(column / 11 - band / 9)
    return (shape + np.random.default_rng(0).integers(0, 3, shape.shape)).astype(np.uint16)


@pytest.fixture
def nm():
    return np.linspace(420.5, 684.5, 12)
