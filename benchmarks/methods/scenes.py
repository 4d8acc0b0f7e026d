"""A cube from a file, as the paper's bench would see it."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import krism
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import Design
from krism.model.optics import Optics

DESIGN = Design()
PANEL_HALF_WAVES, FLICKER = 0.97, 0.005
# Methods that take a frame for each band are compared on cubes that are binned to this size.
MOST_BINNED = (150, 150, 64)


@dataclass(frozen=True, eq=False)
class Scene:
    """A cube that peaks at 1, and whose bands span 400-700 nm, in front of a bench.

    Attributes:
        parts: "ideal", whose codes do not diffract; or "real", whose codes do, with a panel of
            liquid crystal and a lamp that flickers.
    """

    name: str
    cube: np.ndarray
    camera: str = "10ke"
    parts: str = "real"

    @cached_property
    def optics(self) -> Optics:
        rows, columns, bands = self.cube.shape
        grid = ((rows, columns), np.linspace(DESIGN.optics.min_nm, DESIGN.optics.max_nm, bands))
        if self.parts == "ideal":
            return replace(design_optics(DESIGN.optics, DESIGN.camera.pixel_um, *grid), pupil=None)
        panel = DESIGN.panel.model_copy(update={"half_waves": PANEL_HALF_WAVES})
        optics = design_optics(DESIGN.optics, DESIGN.camera.pixel_um, *grid, panel=panel)
        return replace(optics, flicker=FLICKER)

    @cached_property
    def open_exposure(self) -> float:
        """What an image through an open code takes, which is the unit of exposure."""
        bench = self.bench()
        bench.image(np.ones(self.optics.samples))
        return bench.exposure

    def bench(self, longest: float | None = None) -> ArrayBench:
        """On which each frame fills the camera, but none takes more than `longest` units."""
        return ArrayBench(
            self.cube,
            self.optics,
            self.camera,
            pattern_diffraction=self.parts == "real",
            max_exposure=longest and longest * self.open_exposure,
        )

    def binned(self) -> "Scene":
        cube = self.cube
        for axis, most in enumerate(MOST_BINNED):
            side = -(-cube.shape[axis] // most)
            cube = sliding_window_view(cube, side, axis).mean(axis=-1)
            cube = cube.take(range(0, cube.shape[axis], side), axis)
        return replace(self, cube=cube / cube.max())


def read_scenes(folder: Path) -> Iterator[Scene]:
    """Each cube once: an ENVI header and its data file are the same one."""
    seen: set[str | int] = set()
    for path in sorted(folder.glob("[!.]*")):
        try:
            cube = np.asarray(krism.read_cube(path).physical(), float)
        except InputError as error:
            print(f"Skipped: {error}", file=sys.stderr)
            continue
        cube = np.maximum(np.nan_to_num(cube, posinf=0), 0)
        if not cube.any():
            print(f"Skipped: {path} is black", file=sys.stderr)
        elif seen.isdisjoint(marks := {path.stem, hash(cube.tobytes())}):
            seen |= marks
            yield Scene(path.stem, cube / cube.max())
