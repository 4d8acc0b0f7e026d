import re
import shutil
from pathlib import Path

import pytest

from profiles import open_catalog
from profiles.catalog.runs import open_runs
from tests.catalog.synthetic import store


@pytest.fixture(scope="session")
def _stored_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with open_runs(folder, create=True) as runs:
        store(runs, 3, scan_id=1)
    return folder


@pytest.fixture
def folder(_stored_folder, tmp_path):
    """A closed catalog that holds one run of three events."""
    return shutil.copytree(_stored_folder, tmp_path / "catalog")


@pytest.fixture(scope="session")
def catalog(tmp_path_factory):
    """Shared by tests that only add runs to it."""
    with open_catalog(tmp_path_factory.mktemp("shared"), create=True) as opened:
        yield opened


@pytest.fixture(scope="session")
def documented():
    """documented(name, folder): that file of docs/guides/catalog.md, for this folder."""
    page = (Path(__file__).parents[2] / "docs/guides/catalog.md").read_text(encoding="utf-8")

    def example(name, folder):
        (text,) = re.findall(rf"```yaml\n(# \S*{name}\n.*?)```", page, re.DOTALL)
        return text.replace("/data/runs", str(folder))

    return example
