"""A built wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]
PACKAGES = ("krism", "krism_devices", "plans", "profiles", "sim_iocs")


def test_a_wheel_holds_every_file_and_runs_from_any_folder(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        shipped = set(archive.namelist())
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.*")]
    wanted = {path.relative_to(ROOT).as_posix() for path in sources if path.suffix != ".pyc"}
    assert wanted <= shipped

    # A folder of the user's own may well be called "plans".
    (tmp_path / "work" / "plans").mkdir(parents=True)
    script = (
        "import profiles, sys; from profiles.cli import main; print(profiles.__file__);"
        "sys.exit(main(['aperture', '--bits', '8', '--bands', '32']))"
    )
    output = subprocess.check_output(
        [sys.executable, "-P", "-c", script],
        cwd=tmp_path / "work",
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert output.startswith(str(tmp_path / "site"))
    assert "aperture_code" in output
