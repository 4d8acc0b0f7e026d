"""The alignment view's picture: the frame, its centre enlarged, and the focus score's history."""

from collections import deque

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krism.instrument.focus import Sharpness
from krism.report.pictures import RED
from profiles.views.panels import show_note, show_picture

_HISTORY = 300
_CENTRE_PX = 80
_GREY_OR_RED = colormaps["gray"].with_extremes(over=RED)


class AlignmentPainter:
    def __init__(self) -> None:
        self.begin("")

    def begin(self, title: str) -> None:
        self._title = title
        self._history: deque[float] = deque(maxlen=_HISTORY)
        self._best = 0.0
        self._newest: tuple[np.ndarray, float, Sharpness] | None = None

    def frame(self, counts: np.ndarray | None, exposure_s: float, score: Sharpness) -> None:
        # Clipping makes edges of its own, so such a score means nothing.
        self._history.append(np.nan if score.saturated_pixels else score.focus)
        if not score.saturated_pixels:
            self._best = max(self._best, score.focus)
        if counts is not None:
            self._newest = (counts, exposure_s, score)

    def advance(self) -> bool:
        return False

    def is_busy(self) -> bool:
        return False

    def paint(self, figure: Figure) -> None:
        if not figure.axes:
            figure.subplot_mosaic("FC;TT", width_ratios=[2, 1], height_ratios=[2.4, 1])
            figure.subplots_adjust(0.07, 0.08, 0.98, 0.87, wspace=0.06, hspace=0.12)
        whole, centre, trace = figure.axes
        if self._newest is None:
            figure.suptitle(self._title, weight="bold", size=16)
            for axes in figure.axes:
                show_note(axes, "waiting for the first frame" if axes is whole else "")
            return
        counts, exposure_s, score = self._newest
        heading, colour = f"Focus {score.focus:.2f} (best {self._best:.2f})", "black"
        if score.saturated_pixels:
            heading = (
                f"SATURATED: {score.saturated_pixels} pixels. Dim the lamp, or expose for less"
            )
            colour = RED
        figure.suptitle(heading, weight="bold", size=16, color=colour)
        top = int(counts.max()) - 0.5 if score.saturated_pixels else int(counts.max())
        scale = {"cmap": _GREY_OR_RED, "vmin": min(int(counts.min()), top - 1), "vmax": top}
        title = f"{1e3 * exposure_s:.3g} ms, brightest pixel at {score.fill:.0%} of the range"
        show_picture(whole, counts, title, **scale)
        middle = tuple(
            slice(max(0, n - _CENTRE_PX) // 2, (n + _CENTRE_PX) // 2) for n in counts.shape
        )
        show_picture(centre, counts[middle], "Centre", interpolation="nearest", **scale)
        if not whole.lines:
            whole.axhline((counts.shape[0] - 1) / 2, color="cyan", linewidth=0.5)
            whole.axvline((counts.shape[1] - 1) / 2, color="cyan", linewidth=0.5)
        self._paint_trace(trace)

    def _paint_trace(self, axes: Axes) -> None:
        axes.clear()
        axes.plot(np.arange(1 - len(self._history), 1), self._history, ".-")
        axes.axhline(self._best, color="0.5", linestyle="--", linewidth=1)
        axes.set(xlabel="Frames ago", ylabel="Focus")
        axes.locator_params("x", integer=True)
        # A scale that fitted the trace would make its noise look like a change.
        if self._best:
            axes.set_ylim(min(axes.get_ylim()[0], 0.9 * self._best), 1.02 * self._best)
