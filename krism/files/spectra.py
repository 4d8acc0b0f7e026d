"""Reading a spectrum from a spectrometer's export, a workbook or any table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from krism.files.source import PathLike, reading
from krism.files.text import read_text


@dataclass(frozen=True, eq=False)
class Spectrum:
    wavelengths_nm: np.ndarray
    values: np.ndarray


def read_spectrum(path: PathLike) -> Spectrum:
    with reading(Path(path)):
        lines = read_text(path).replace(",", " ").splitlines()
        table = np.loadtxt([line for line in lines if line.strip()[:1].isdigit()])
    table = table[np.argsort(table[:, 0])]
    return Spectrum(table[:, 0], table[:, -1])
