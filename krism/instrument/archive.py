"""A tree of arrays and plain values as one .npz archive, which is how a calibration is stored."""

import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each leaf of nested mappings, under its dotted name."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def pack(tree: Mapping[str, Any]) -> bytes:
    """Each array under its dotted name, and the rest as JSON in `header`."""
    members = dict(flatten(tree))
    arrays: dict[str, Any] = {k: v for k, v in members.items() if isinstance(v, np.ndarray)}
    header = {k: v for k, v in members.items() if k not in arrays}
    text = json.dumps(header, default=lambda number: number.item())
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays
    )
    return buffer.getvalue()


def unpack(stored: bytes) -> dict[str, Any]:
    """The tree that `pack` was given."""
    with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        members = dict(archive)
    members |= json.loads(members.pop("header").tobytes())
    tree: dict[str, Any] = {}
    for dotted, value in members.items():
        *parents, name = dotted.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[name] = value
    return tree
