"""Make the fixtures of the current format: `python -m tests.compatibility.make_fixture`.

It takes about a minute. Once a format is released its fixtures are never made again, so
`--replace` is needed to do so.
"""

import argparse
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import zlib
from contextlib import closing
from pathlib import Path

from plans.records import record
from profiles.catalog.runs import open_runs

HERE = Path(__file__).parent
CHECKSUMS = HERE / "frame-checksums.json"
EXPORTS = (".npz", ".nc", ".h5", ".mat", ".hdr", ".tif")


def frames_checksum(run):
    captures = record.captures_of(run)
    return zlib.crc32(b"".join(c.counts.tobytes() + c.shot.levels.tobytes() for c in captures))


def commands_of(checkout, scratch):
    """Runs `krism ...` of a checkout. No path of the checkout may end up in a fixture."""
    for name in ("tiny.toml", "realistic.toml"):
        shutil.copy(HERE / name, scratch)
    shutil.copy(checkout / "profiles" / "builtin" / "sim-lamp.csv", scratch / "lamp.csv")

    def krism(words, *more):
        command = [sys.executable, "-m", "profiles", *words.split(), *map(str, more)]
        subprocess.check_call(command, cwd=scratch, env=os.environ | {"PYTHONPATH": str(checkout)})

    return krism


def make_nominal_run(krism, scratch, version):
    krism("acquire --profile tiny.toml --nominal --steps 2 --sample fixture --catalog runs")
    krism("pack last --catalog runs --overwrite --out", HERE / f"format-{version}.krism")
    # The index names the machine that wrote it, which is nobody's business here.
    with closing(sqlite3.connect(scratch / "runs" / "catalog.db")) as index, index:
        index.execute("PRAGMA secure_delete=ON")
        index.execute("UPDATE krism_home SET host = 'elsewhere'")
    shutil.make_archive(HERE / f"format-{version}-catalog", "zip", scratch / "runs")
    with open_runs(scratch / "runs") as stored:
        known = json.loads(CHECKSUMS.read_text()) | {version: frames_checksum(stored[-1])}
    CHECKSUMS.write_text(json.dumps(known, indent=2) + "\n")


def make_calibrated_run(krism, scratch, folder):
    """Of the calibration only its last run is kept, the white reference, which holds all of it."""
    for command in ("calibrate", "calibrate --white", "acquire --max-frames 12 --sample fixture"):
        krism(f"{command} --profile realistic.toml --catalog calibrated")
    krism("pack last --catalog calibrated --overwrite --out", folder / "calibrated.krism")
    with open_runs(scratch / "calibrated") as stored:
        home = f"arrays/{stored[-2].uid}"
    shutil.make_archive(folder / "calibration", "xztar", scratch / "calibrated", home)


def make_series_and_exports(krism, scratch, folder):
    (scratch / "exports").mkdir()
    krism(
        "acquire --profile tiny.toml --nominal --repeat 2 --max-frames 12 --sample fixture "
        "--metadata celsius=21.5 --catalog series --out exports/series.nc"
    )
    for number in (1, 2):
        pack = folder / f"series-{number}.krism"
        krism(f"pack {number} --catalog series --overwrite --out", pack)
    for suffix in EXPORTS:
        krism(f"replay 1 --catalog series --out exports/cube{suffix}")
    shutil.make_archive(folder / "exports", "xztar", scratch, "exports")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="the format is not yet released")
    version = str(record.FORMAT_VERSION)
    folder = HERE / f"format-{version}"
    if not parser.parse_args().replace and folder.exists():
        parser.error(f"format {version} has its fixtures")
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="fixture-") as name:
        scratch = Path(name)
        krism = commands_of(HERE.parents[1], scratch)
        make_nominal_run(krism, scratch, version)
        make_calibrated_run(krism, scratch, folder)
        make_series_and_exports(krism, scratch, folder)


if __name__ == "__main__":
    main()
