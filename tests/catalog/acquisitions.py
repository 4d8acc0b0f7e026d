"""Real acquisitions without a bench: the compatibility fixtures' run, under any uid."""

import json
import shutil
import uuid
from contextlib import closing
from functools import cache

from plans.documents import documents_of
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import RunStore
from tests.compatibility.make_fixture import HERE


@cache
def _recorded():
    with open_runs(HERE / "format-2.krism") as packed:
        return list(documents_of(packed[-1]))


def acquisition(number, header=(), **start):
    """Its documents. The number gives its uid, and a mark in a pixel that makes it unique."""
    uid, renamed = str(uuid.uuid5(uuid.NAMESPACE_OID, str(number))), []
    for name, document in _recorded():
        if name == "start":
            document = json.loads(json.dumps(document)) | {"uid": uid, "scan_id": number} | start
            document["krism"].update(header)
        elif name != "event":
            document = document | {"run_start": uid}
        elif "camera_image" in document["data"]:
            counts = document["data"]["camera_image"].copy()
            counts[18, 36] += number
            marked = {"camera_image": counts, "camera_mean_counts": float(counts.mean())}
            document = document | {"data": document["data"] | marked}
        renamed.append((name, document))
    return renamed


def add(folder, documents):
    with open_runs(folder, create=True) as runs, closing(RunStore(runs)) as store:
        for pair in documents:
            store(*pair)
    return documents[0][1]["uid"]


def format_1_catalog(folder):
    shutil.unpack_archive(HERE / "format-1-catalog.zip", folder)
    return next((folder / "arrays").iterdir())


def frame_file(folder, uid, number, stream="primary", key="camera_image"):
    return folder / "arrays" / uid / stream / key / f"c.{number - 1}.0.0"


def flip(path, place=None, bit=0):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if place is None else place] ^= 1 << bit
    path.write_bytes(data)


def files_of(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}
