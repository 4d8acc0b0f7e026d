"""Reading a hyperspectral cube from any of the usual files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from krism.files.source import PathLike, reading


@dataclass(frozen=True, eq=False)
class StoredCube:
    data: np.ndarray
    wavelengths_nm: np.ndarray | None


def read_cube(path: PathLike) -> StoredCube:
    with reading(Path(path)):
        stored = np.load(path)
        if isinstance(stored, np.ndarray):
            return StoredCube(stored, None)
        return StoredCube(stored["cube"], stored.get("wavelengths_nm"))
