"""Draw the first steps of a Lanczos acquisition: ``python docs/tools/draw_method.py``."""

from itertools import groupby
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import ConnectionPatch

import krism
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.instrument.design import OpticsDesign

SHAPE = (90, 120)
WAVELENGTHS_NM = np.linspace(400, 700, 61)
PRODUCTS_SHOWN = 4


def three_materials() -> np.ndarray:
    """A green disc, a red square and a blue bar, on a dark card."""
    y, x = np.indices(SHAPE)
    shapes = (
        ((y - 32) ** 2 + (x - 34) ** 2 < 22**2, 540),
        ((abs(y - 36) < 20) & (abs(x - 88) < 18), 640),
        ((abs(y - 73) < 8) & (abs(x - 60) < 42), 455),
    )
    peaks = (
        inside[..., None] * np.exp(-(((WAVELENGTHS_NM - nm) / 45) ** 2)) for inside, nm in shapes
    )
    return 0.03 + sum(peaks)


def show(axes: Axes, values: np.ndarray, title: str) -> None:
    """Signed values are red where positive and blue where negative."""
    peak = np.abs(values).max()
    if values.ndim == 2:
        axes.imshow(values, cmap="RdBu_r", vmin=-1.3 * peak, vmax=1.3 * peak, aspect="auto")
    else:
        for sign, colour in ((1, "#c43c3c"), (-1, "#2f79b5")):
            part = np.where(sign * values > 0, values, 0)
            axes.fill_between(range(len(values)), part, color=colour, lw=0)
        axes.set(ylim=(-1.1 * peak, 1.1 * peak), xlabel="blue  →  red")
    axes.set(title=title, xticks=[], yticks=[])


def main() -> None:
    optics = design_optics(OpticsDesign(), pixel_um=15, shape=SHAPE, wavelengths_nm=WAVELENGTHS_NM)
    frames = krism.acquire(ArrayBench(three_materials(), optics), optics, method="lanczos", steps=6)
    cube = krism.reconstruct(frames, optics)
    products = [list(parts) for _, parts in groupby(frames, lambda frame: frame.group)]

    plt.rcParams |= {"axes.titlesize": 10.5, "axes.labelsize": 9}
    figure, grid = plt.subplots(2, PRODUCTS_SHOWN + 1, figsize=(12, 4.6))
    figure.subplots_adjust(0.05, 0.07, 0.975, 0.92, wspace=0.4, hspace=0.5)
    for column, parts in enumerate(products[:PRODUCTS_SHOWN]):
        product = parts[0].product
        pattern = "code" if product == "image" else "mask"
        above, below = grid[:, column]
        show(above, sum(f.weight * f.pattern for f in parts), f"{column + 1}. A {pattern}")
        show(below, sum(f.weight * f.values for f in parts), f"gives this {product}")
        if column + 1 < PRODUCTS_SHOWN:
            ends = (1.02, 0.8), (-0.02, 0.2), below.transAxes, grid[0, column + 1].transAxes
            figure.add_artist(ConnectionPatch(*ends, arrowstyle="-|>", mutation_scale=16))
    grid[0, 0].set_ylabel("The panel shows", fontsize=11, weight="bold")
    grid[1, 0].set_ylabel("The camera measures", fontsize=11, weight="bold")

    picture, spectra = grid[:, -1]
    picture.imshow(cube.rgb(), aspect="auto")
    picture.set(title=f"The cube, after {len(frames)} frames", xticks=[], yticks=[])
    for pixel, colour in (((32, 34), "#2a9d4b"), ((36, 88), "#d1342f"), ((73, 60), "#2f55c9")):
        spectra.plot(WAVELENGTHS_NM, cube.spectrum(*pixel), color=colour)
    spectra.set(title="Three of its spectra", yticks=[])
    spectra.xaxis.set_major_formatter("{x:.0f} nm")
    spectra.set_xticks([450, 550, 650])
    spectra.tick_params(labelsize=8)
    figure.savefig(Path(__file__).parents[1] / "images" / "method.png", dpi=100)


if __name__ == "__main__":
    main()
