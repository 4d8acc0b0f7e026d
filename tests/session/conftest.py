import io
import re
import shlex
import shutil
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pytest
from filelock import FileLock

from profiles.cli import main

TUTORIAL = Path(__file__).parents[2] / "docs/tutorials/tutorial.md"


@pytest.fixture
def after_calibrating(tmp_path_factory, worker_id, tmp_path):
    """Fills `tmp_path` as the tutorial's `krism calibrate` does, and gives what that printed.

    The command takes a minute, so it runs once for all of pytest's processes.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "calibrated"
    with FileLock(folder.with_suffix(".lock")):
        if not (printed := folder / "printed.txt").exists():
            line = re.search(r"\$ krism (calibrate .*)", TUTORIAL.read_text(encoding="utf-8"))[1]
            folder.mkdir()
            with chdir(folder), redirect_stdout(io.StringIO()) as output:
                assert main(shlex.split(line)) == 0
            printed.write_text(output.getvalue(), encoding="utf-8")
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return printed.read_text(encoding="utf-8")
