"""Make the fixtures of the current format: `python -m tests.compatibility.make_fixture`.

Once a format is released its fixtures are never made again, so `--replace` is needed to do so.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

from plans.records import record
from profiles.catalog.runs import open_runs

HERE = Path(__file__).parent
CHECKSUMS = HERE / "frame-checksums.json"


def frames_checksum(run):
    captures = record.captures_of(run)
    return zlib.crc32(b"".join(c.counts.tobytes() + c.shot.levels.tobytes() for c in captures))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="the format is not yet released")
    version, known = str(record.FORMAT_VERSION), json.loads(CHECKSUMS.read_text())
    if not parser.parse_args().replace and version in known:
        parser.error(f"format {version} has its fixtures")
    with tempfile.TemporaryDirectory(prefix="fixture-") as scratch:
        runs, packed = Path(scratch, "runs"), HERE / f"format-{version}.krism"
        profile = shutil.copy(HERE / "tiny.toml", scratch)
        for command in (
            ["acquire", "--profile", profile, "--nominal", "--steps", "2", "--sample", "fixture"],
            ["pack", "last", "--out", packed, "--overwrite"],
        ):
            subprocess.check_call([sys.executable, "-m", "profiles", *command, "--catalog", runs])
        with open_runs(runs) as stored:
            known[version] = frames_checksum(stored[-1])
            # The index names the machine that wrote it, which is nobody's business here.
            with stored.index.writing() as index:
                index.execute("PRAGMA secure_delete=ON")
                index.execute("UPDATE krism_home SET host = 'elsewhere'")
        shutil.make_archive(HERE / f"format-{version}-catalog", "zip", runs)
    CHECKSUMS.write_text(json.dumps(known, indent=2) + "\n")


if __name__ == "__main__":
    main()
