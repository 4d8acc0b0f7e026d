import os
import tomllib
from importlib.resources import files
from pathlib import Path

import pytest

from krism.instrument.design import Design

os.environ["MPLBACKEND"] = "Agg"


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
