import numpy as np
import pytest

from krism import Optics
from krism.diffraction import design_optics


@pytest.fixture(scope="session")
def ideal_optics():
    """Makes optics without any blur."""

    def make(rows, columns, bands):
        nm = np.linspace(400, 700, bands)
        return Optics((rows, columns), nm, np.eye(bands), np.ones((1, 1, 1)), [550])

    return make


@pytest.fixture(scope="session")
def patches(small_design):
    """A chart of three pigments, and the coded aperture's optics for it."""
    nm = np.linspace(400, 700, 24)
    pigments = np.exp(-(((nm - np.array([[450], [560], [660]])) / 60) ** 2))
    amounts = np.kron(np.random.default_rng(0).random((4, 5, 3)), np.ones((8, 8, 1)))
    return amounts @ pigments, design_optics(small_design.optics, 15, (32, 40), nm)
