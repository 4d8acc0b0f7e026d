"""What a user types at `krism shell`, in one real IPython."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from krism import LowRankCube
from profiles.shell import show

ROOT = Path(__file__).parents[2]
TYPED = {
    "uncalibrated": "RE(lanczos(instrument))",
    "parked": "%wa",
    "move": 'RE(bps.mv(mode, "image", lcos, 255, shutter, "open", filter_wheel, "532"))',
    "moved": "%wa motors",
    "scan": "RE(bp.scan([camera], polarizer, 0, 90, 3)); RE(bps.mv(filter_wheel, 1))",
    "step": "def at(detectors, step, pos_cache): yield from bps.one_nd_step(detectors, step, "
    'pos_cache); yield from acquire(instrument, nominal=True, steps=1, sample="leaf")\n',
    "nested": "from ophyd.sim import det, motor; RE(bp.scan([det], motor, 0, 1, 2, per_step=at))",
    "replay": 'replay("last").shape, len(catalog)',
    "elsewhere": "%cd ..",
    "runs": 'runs(5, kind="acquisition")',
    "command": "!krism runs",
    "plan": "def pausing(): yield from bps.mv(shutter, 1); yield from bps.checkpoint(); "
    "yield from bps.pause()\n",
    "pause": "RE(pausing())",
    "paused": "shutter.position",
}


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """What each entry of TYPED printed, and the greeting."""
    folder = tmp_path_factory.mktemp("shell")
    shell = subprocess.run(
        [sys.executable, "-m", "profiles", "shell", "--profile", "sim-small", "--catalog", "runs"],
        input="".join(f"print('@@', flush=True)\n{line}\n" for line in TYPED.values()),
        capture_output=True,
        text=True,
        cwd=folder,
        # As after `make demo`, the environment is not activated.
        env=os.environ | {"IPYTHONDIR": str(folder), "PATH": os.defpath, "PYTHONPATH": str(ROOT)},
        check=True,
    )
    assert "Traceback" not in shell.stdout + shell.stderr
    return dict(zip(["greeting", *TYPED], shell.stdout.split("@@"), strict=True))


def test_the_shell_greets_and_refuses_in_one_line(printed):
    assert "calibration  none yet" in printed["greeting"]
    assert "shutter closed" in printed["greeting"]
    suggested = re.findall(r"^  RE\(.*", printed["greeting"], re.MULTILINE)
    assert len(suggested) == 2 and "nominal" not in "".join(suggested)
    assert "run `krism calibrate`" in printed["uncalibrated"]


def test_wa_says_in_words_where_the_parts_stand(printed):
    assert re.search(r"input_rotator +[0-9.]+ +0\.0 +10\.0", printed["parked"])
    assert re.search(r"shutter +closed", printed["parked"])
    for row in ("filter_wheel +532", "lcos +level 255", "mode +image", "shutter +open"):
        assert re.search(row, printed["moved"])


def test_a_stock_scan_prints_its_table_also_around_acquisitions(printed):
    def column(text, index):
        return [float(row.split("|")[index]) for row in re.findall(r"\| +\d+ \|.*", text)]

    assert "camera_mean_counts" in printed["scan"]
    assert column(printed["scan"], 3) == [0, 45, 90]
    assert column(printed["nested"], 3) == [0, 1]
    assert "((112, 120, 64), 4)" in printed["replay"]


def test_runs_and_the_command_list_the_sessions_catalog(printed):
    assert printed["runs"].count("leaf") == printed["command"].count("leaf") == 2
    assert printed["runs"].count("finished") == 2
    assert printed["command"].count("finished") == 4


def test_a_pause_closes_the_shutter(printed):
    assert re.search(r"Out\[\d+\]: 0\n", printed["paused"])


def test_with_no_screen_a_cube_is_drawn_in_the_terminal(capsys):
    nm = np.linspace(400, 700, 31)
    top = np.outer([1, 0, 0], np.ones(4))
    cube = LowRankCube.from_factors(np.array([top, 1 - top]), np.array([nm > 600, nm < 480]), nm)
    show(cube, white=None)
    lines = capsys.readouterr().out.splitlines()
    assert [line.count("▀") for line in lines] == [4, 4]
    above, below = re.match(r"\x1b\[38;2;(.*?);48;2;(.*?)m", lines[0]).groups()
    assert [np.argmax(list(map(int, rgb.split(";")))) for rgb in (above, below)] == [0, 2]
