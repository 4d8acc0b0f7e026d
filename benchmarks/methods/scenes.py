"""A cube from a file, as the paper's bench would see it."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import krism
from krism.array_bench import ArrayBench
from krism.cube import LowRankCube
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import Design
from krism.optics import Optics

DESIGN = Design()


@dataclass(frozen=True, eq=False)
class Scene:
    """The cube peaks at 1. It keeps its pixels and bands, and its bands span 400-700 nm."""

    name: str
    cube: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Scene":
        cube = np.maximum(np.nan_to_num(krism.read_cube(path).data.astype(float), posinf=0), 0)
        if not cube.any():
            raise InputError(f"{path} is black: leave it out of the folder")
        return cls(path.stem, cube / cube.max())

    @cached_property
    def optics(self) -> Optics:
        rows, columns, bands = self.cube.shape
        wavelengths_nm = np.linspace(DESIGN.optics.min_nm, DESIGN.optics.max_nm, bands)
        return design_optics(DESIGN.optics, DESIGN.camera.pixel_um, (rows, columns), wavelengths_nm)

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.cube.tobytes()).hexdigest()[:12]

    def bench(self, camera: str | None, seed: int = 0, diffraction: bool = False) -> ArrayBench:
        design = DESIGN if diffraction else None
        return ArrayBench(self.cube, self.optics, camera, seed, pattern_diffraction=design)

    def open_exposure(self, camera: str) -> float:
        """What an image through an open code takes."""
        bench = self.bench(camera)
        bench.image(np.ones(self.optics.samples))
        return bench.exposure

    def exact_svd(self, rank: int) -> LowRankCube:
        matrix = self.cube.reshape(-1, self.optics.bands)
        spectra = np.linalg.eigh(matrix.T @ matrix)[1].T[::-1][:rank]
        images = (spectra @ matrix.T).reshape(-1, *self.optics.shape)
        return LowRankCube.from_factors(images, spectra, self.optics.wavelengths_nm)
