"""Draw the bench with both light paths: ``python docs/tools/draw_bench.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle

SHARED, IMAGE, SPECTRUM = "#8a8a8a", "#0072b2", "#d55e00"
GLASS, DRIVEN = "#dcecf7", "#ffe9a8"
TOP, MIDDLE, BOTTOM = 6.2, 2.9, 0.9


def label(axes: Axes, x: float, y: float, text: str, **style: object) -> None:
    axes.text(x, y, text, **{"ha": "center", "va": "center", "fontsize": 9.5, **style})


def box(axes: Axes, x: float, y: float, width: float, height: float, colour: str) -> None:
    corner = (x - width / 2, y - height / 2)
    axes.add_patch(Rectangle(corner, width, height, fc=colour, ec="black", lw=0.9, zorder=3))


def lens(axes: Axes, x: float, y: float) -> None:
    axes.add_patch(Ellipse((x, y), 0.18, 0.9, fc=GLASS, ec="black", lw=0.9, zorder=3))


def diagonal(axes: Axes, x: float, y: float, slope: int, width: float) -> None:
    ends = [x - 0.3, x + 0.3], [y - 0.3 * slope, y + 0.3 * slope]
    axes.plot(*ends, color="black", lw=width, zorder=4)


def splitter(axes: Axes, x: float, y: float, slope: int) -> None:
    box(axes, x, y, 0.6, 0.6, GLASS)
    diagonal(axes, x, y, slope, 0.9)


def beam(axes: Axes, points: list[tuple[float, float]], colour: str, style: str = "-") -> None:
    axes.plot(*zip(*points, strict=True), color=colour, lw=2.4, ls=style, zorder=2)


def draw_front_end(axes: Axes) -> None:
    beam(
        axes,
        [(0.5, TOP), (12.6, TOP), (12.6, 4.6), (0.5, 4.6), (0.5, MIDDLE), (1.7, MIDDLE)],
        SHARED,
    )
    plates = (
        (0.5, 0.5, "#b9dfb0", "scene\nor target"),
        (1.7, 0.12, DRIVEN, "filter"),
        (2.7, 0.12, DRIVEN, "shutter"),
        (4.9, 0.06, "black", "field stop\n(image plane)"),
        (7.1, 0.12, "black", "coded aperture\n(pupil plane)"),
        (9.2, 0.12, DRIVEN, "polarizer"),
        (10.3, 0.2, DRIVEN, "input\nrotator"),
        (11.6, 0.12, GLASS, "grating\n(image plane)"),
    )
    for x, width, colour, name in plates:
        box(axes, x, TOP, width, 0.9, colour)
        label(axes, x, TOP + 0.6, name, va="bottom")
    for x, name in ((3.8, "objective"), (6.0, "relay lens"), (8.2, "relay lens")):
        lens(axes, x, TOP)
        label(axes, x, TOP - 0.7, name)
    label(axes, 6.5, 4.8, "the same beam, continued below", color=SHARED, style="italic")


def draw_paths(axes: Axes) -> None:
    beam(axes, [(1.7, MIDDLE + 0.05), (11.6, MIDDLE + 0.05)], IMAGE)
    detour = [(1.7, MIDDLE), (1.7, BOTTOM), (6.3, BOTTOM), (6.3, MIDDLE - 0.05)]
    beam(axes, [*detour, (11.6, MIDDLE - 0.05)], SPECTRUM)
    for shift, colour in ((-0.05, IMAGE), (0.05, SPECTRUM)):
        beam(axes, [(10.2 + shift, MIDDLE), (10.2 + shift, 0.6)], colour)
    beam(axes, [(7.7, MIDDLE), (7.7, 1.5)], SHARED, ":")

    for x, slope in ((1.7, -1), (6.3, 1), (10.2, 1)):
        splitter(axes, x, MIDDLE, slope)
        label(axes, x, MIDDLE + 0.45, "polarizing\nsplitter", va="bottom")
    for x, slope in ((1.7, -1), (6.3, 1)):
        diagonal(axes, x, BOTTOM, slope, 3)
    for x, y in ((4.0, MIDDLE + 0.05), (2.9, BOTTOM), (5.1, BOTTOM)):
        lens(axes, x, y)
    diagonal(axes, 7.7, MIDDLE, 1, 1.2)
    label(axes, 7.7, MIDDLE + 0.45, "pick-off\nplate", va="bottom")
    box(axes, 8.95, MIDDLE, 0.2, 0.9, DRIVEN)
    label(axes, 8.95, MIDDLE + 0.55, "output\nrotator", va="bottom")
    box(axes, 11.7, MIDDLE, 0.22, 1.1, DRIVEN)
    label(axes, 11.7, MIDDLE + 0.65, "panel\n(LCoS)", va="bottom")
    axes.add_patch(Ellipse((10.2, 1.6), 0.9, 0.18, fc=GLASS, ec="black", lw=0.9, zorder=3))
    box(axes, 10.2, 0.4, 1.2, 0.6, DRIVEN)
    label(axes, 10.2, 0.4, "camera", zorder=5)
    box(axes, 7.7, 1.3, 1.3, 0.75, DRIVEN)
    label(axes, 7.7, 1.3, "auxiliary\ncamera", zorder=5)
    label(axes, 4.0, MIDDLE - 0.65, "2f from the grating to the panel", color=IMAGE)
    label(axes, 4.0, BOTTOM - 0.7, "4f from the grating to the panel", color=SPECTRUM)


def main() -> None:
    figure, axes = plt.subplots(figsize=(10.5, 7.2), layout="constrained")
    draw_front_end(axes)
    draw_paths(axes)
    legend = (
        (IMAGE, "Image path: the panel shows a code on the rainbow, and the camera sees an image."),
        (
            SPECTRUM,
            "Spectrum path: the panel shows a mask on the scene, and the camera sees a rainbow.",
        ),
    )
    for y, (colour, text) in zip((-0.6, -1.0), legend, strict=True):
        beam(axes, [(0.3, y), (0.9, y)], colour)
        label(axes, 1.1, y, text, ha="left")
    box(axes, 0.6, -1.4, 0.6, 0.22, DRIVEN)
    label(axes, 1.1, -1.4, "A part that the software can drive.", ha="left")
    axes.set(xlim=(-0.1, 13), ylim=(-1.7, 7.5), aspect="equal")
    axes.axis("off")
    figure.savefig(Path(__file__).parents[1] / "images" / "bench.png", dpi=110)


if __name__ == "__main__":
    main()
