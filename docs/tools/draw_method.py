"""Draw the blocks of a default run: ``python docs/tools/draw_method.py``."""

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
HEADINGS = {
    ("image", "cube"): "Codes",
    ("spectrum", "cube"): "Masks",
    ("spectrum", "held-out"): "Held-out masks",
}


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


def show(axes: Axes, arrays: list[np.ndarray], title: str) -> None:
    """Up to four of a block's patterns or frames, each on its own scale."""
    chosen = arrays[:4]
    if chosen[0].ndim == 1:
        for values in chosen:
            axes.plot(values / values.max())
        axes.set_xlabel("blue  →  red")
    else:
        side = int(np.ceil(np.sqrt(len(chosen))))
        tiles = [np.pad(values / values.max(), 1, constant_values=np.nan) for values in chosen]
        tiles += [np.nan * tiles[0]] * (side**2 - len(tiles))
        mosaic = np.block([tiles[row * side :][:side] for row in range(side)])
        axes.imshow(mosaic, cmap="gray", vmin=0, vmax=1.1, aspect="auto")
    axes.set(title=title, xticks=[], yticks=[])


def main() -> None:
    optics = design_optics(OpticsDesign(), pixel_um=15, shape=SHAPE, wavelengths_nm=WAVELENGTHS_NM)
    frames = krism.acquire(ArrayBench(three_materials(), optics), optics)
    cube = krism.reconstruct(frames, optics)
    blocks = {kind: [f for f in frames[1:] if (f.product, f.purpose) == kind] for kind in HEADINGS}
    columns = [("An open mask", frames[:1])]
    columns += [(HEADINGS[kind], blocks[kind]) for kind in HEADINGS]

    plt.rcParams |= {"axes.titlesize": 10.5, "axes.labelsize": 9}
    figure, grid = plt.subplots(2, len(columns) + 1, figsize=(12, 4.6))
    figure.subplots_adjust(0.05, 0.07, 0.975, 0.92, wspace=0.4, hspace=0.5)
    for column, (heading, block) in enumerate(columns):
        above, below = grid[:, column]
        result = "gives one spectrum" if column == 0 else "give spectra"
        show(above, [frame.pattern for frame in block], f"{column + 1}. {heading}")
        images = block[0].product == "image"
        show(below, [frame.values for frame in block], "give images" if images else result)
        if column < 2:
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
