"""A cube from a file, as the paper's bench would see it."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

import krism
from krism.array_bench import ArrayBench
from krism.cube import LowRankCube
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import Design
from krism.model.optics import Optics

DESIGN = Design()
PANEL_HALF_WAVES, FLICKER = 0.97, 0.005


@dataclass(frozen=True, eq=False)
class Scene:
    """The cube peaks at 1. It keeps its pixels and bands, and its bands span 400-700 nm."""

    name: str
    cube: np.ndarray
    _open_exposures: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Scene":
        cube = np.maximum(
            np.nan_to_num(np.asarray(krism.read_cube(path).physical(), float), posinf=0), 0
        )
        if not cube.any():
            raise InputError(f"{path} is black: leave it out of the folder")
        return cls(path.stem, cube / cube.max())

    @cached_property
    def optics(self) -> Optics:
        rows, columns, bands = self.cube.shape
        wavelengths_nm = np.linspace(DESIGN.optics.min_nm, DESIGN.optics.max_nm, bands)
        return design_optics(DESIGN.optics, DESIGN.camera.pixel_um, (rows, columns), wavelengths_nm)

    @cached_property
    def real_optics(self) -> Optics:
        """With a panel of liquid crystal, and a lamp that flickers."""
        panel = DESIGN.panel.model_copy(update={"half_waves": PANEL_HALF_WAVES})
        grid = (self.optics.shape, self.optics.wavelengths_nm)
        optics = design_optics(DESIGN.optics, DESIGN.camera.pixel_um, *grid, panel=panel)
        return replace(optics, flicker=FLICKER)

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.cube.tobytes()).hexdigest()[:12]

    def bench(self, camera: str | None, seed: int = 0, real: bool = False) -> ArrayBench:
        """With ideal parts, or with `real_optics` and diffraction by the pattern."""
        optics = self.real_optics if real else replace(self.optics, pupil=None)
        return ArrayBench(self.cube, optics, camera, seed, pattern_diffraction=real)

    def open_exposure(self, camera: str) -> float:
        """What an image through an open code takes."""
        if camera not in self._open_exposures:
            bench = self.bench(camera)
            bench.image(np.ones(self.optics.samples))
            self._open_exposures[camera] = bench.exposure
        return self._open_exposures[camera]

    def exact_svd(self, rank: int) -> LowRankCube:
        matrix = self.cube.reshape(-1, self.optics.bands)
        spectra = np.linalg.eigh(matrix.T @ matrix)[1].T[::-1][:rank]
        images = (spectra @ matrix.T).reshape(-1, *self.optics.shape)
        return LowRankCube.from_factors(images, spectra, self.optics.wavelengths_nm)
