"""The doctor's checks of where runs will go."""

import os
import shutil
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from krism.errors import KrismError, KrismWarning
from krism.instrument.design import Design
from profiles.catalog.messages import shown
from profiles.catalog.paths import holds_catalog, obstacle_to_writing
from profiles.catalog.runs import open_runs
from profiles.doctor.findings import Finding

ACQUISITION_FRAMES = 30
CALIBRATION_FRAMES = 500


def check_catalog(location: str, undo: ExitStack) -> tuple[Finding, Any]:
    """Also the catalog, if there is one yet and it opens. None is made."""
    if "://" not in location:
        folder = Path(location).expanduser().absolute()
        if obstacle := obstacle_to_writing(folder) or _obstacle_to_a_new_file(folder):
            remedy = "name another folder, with --catalog or in the profile"
            return Finding(
                "catalog", "fail", f"cannot write to {folder} ({obstacle}): {remedy}"
            ), None
        if not holds_catalog(folder):
            return Finding("catalog", "ok", f"{folder} will be made by the first run"), None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", KrismWarning)
            catalog = undo.enter_context(open_runs(location))
    except KrismError as error:
        return Finding("catalog", "fail", str(error)), None
    if doubts := [str(entry.message) for entry in caught if entry.category is KrismWarning]:
        return Finding("catalog", "warn", "; ".join(doubts)), catalog
    runs = f"{len(catalog)} run" + "s" * (len(catalog) != 1)
    return Finding("catalog", "ok", f"{shown(location)} holds {runs}"), catalog


def _obstacle_to_a_new_file(folder: Path) -> str | None:
    try:
        tempfile.TemporaryFile(dir=_nearest_existing(folder)).close()
    except OSError as error:
        return error.strerror
    return None


def check_disk(design: Design, location: str) -> Finding:
    """Weigh the free space at the catalog's `location` against the frames of this `design`."""
    if "://" in location:
        return Finding("disk", "skip", "the catalog is on a server: check the free space there")
    free = shutil.disk_usage(_nearest_existing(Path(location).expanduser())).free
    camera, panel = design.camera, design.panel
    frame_bytes = 2 * camera.rows * camera.columns + panel.rows * panel.columns
    room = f"{free / 1e9:.1f} GB free"
    remedy = "free some space, or move the catalog to another disk"
    if free < ACQUISITION_FRAMES * frame_bytes:
        return Finding("disk", "fail", f"{room}, too little for an acquisition: {remedy}")
    if free < CALIBRATION_FRAMES * frame_bytes:
        return Finding("disk", "warn", f"{room}, perhaps too little for a calibration: {remedy}")
    runs = free // (ACQUISITION_FRAMES * frame_bytes)
    return Finding("disk", "ok", f"{room}, for {runs} acquisitions or more")


def _nearest_existing(path: Path) -> Path:
    path = path.absolute()
    return next((folder for folder in (path, *path.parents) if os.access(folder, os.F_OK)), path)
