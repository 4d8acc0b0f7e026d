"""What each view draws. Only the drawing process imports this."""

import math
import textwrap
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krism.colourimetry import linear_rgb_weights
from krism.instrument.calibration import Calibration
from krism.instrument.focus import KEYS, NUMBERS, Scores
from krism.instrument.frame_log import PRIMARY, FrameLog
from krism.instrument.shots import Capture
from krism.model.frames import FOR_CUBE, Frame
from krism.model.optics import Optics
from krism.questions.answers import MaterialMap
from krism.reconstruction import reconstruct
from krism.report.pictures import RED
from plans.records.record import capture_from
from plans.records.results import optics_of, region_of

_LONGEST_SIDE_PX = 720
_MOST_TRACES = 8
_HISTORY = 300
_CENTRE_PX = 80
_GREY_OR_RED = colormaps["gray"].with_extremes(over=RED)


class Painter:
    """The session calls its methods by name. `keys` are those that its window passes back."""

    keys = ""

    def __init__(self) -> None:
        self.begin("")

    def begin(self, title: str) -> None:
        """Forget the last picture."""
        raise NotImplementedError

    def advance(self) -> bool:
        """Get on with slow work, and tell whether that changed the picture."""
        return False

    def is_busy(self) -> bool:
        return False

    def paint(self, figure: Figure) -> None:
        """The figure may be empty, or hold this painter's last picture."""
        raise NotImplementedError


class RunPainter(Painter):
    """The live view. It reduces each frame as the run does, and reconstructs the newest."""

    def __init__(self) -> None:
        self._worker = ThreadPoolExecutor(1)
        # Loading the colour tables takes seconds, which are best spent before a run.
        self._worker.submit(linear_rgb_weights, np.array([550.0]))
        super().__init__()

    def begin(self, title: str) -> None:
        self._title, self._status, self._note = title, "running", ""
        self._newest: Capture | None = None
        self._log: FrameLog | None = None
        self._waiting: dict[int, Capture] = {}
        self._next_shot = self._skipped = 0
        self._has_news = self._has_image = False
        self._pending: Future[tuple[int, np.ndarray, np.ndarray]] | None = None
        # The singular values by the number of frames, and the newest picture.
        self._estimates: dict[int, np.ndarray] = {}
        self._rgb: np.ndarray | None = None

    def calibrate(self, stored: bytes, header: dict[str, Any]) -> None:
        calibration = Calibration.from_bytes(stored)
        self._log = FrameLog(calibration, header["method"], region_of(header))
        self._optics = optics_of(calibration, header)
        self._note = "waiting for the first image"

    def shot(self, stream: str, data: dict[str, Any]) -> None:
        capture = capture_from(stream, data)
        if self._log is None:
            self._newest = capture
        elif not self._skipped:
            self._waiting[data["shot"]] = capture
        elif capture.shot.stream == PRIMARY:
            self._newest = capture
        # A stored run may give its streams one after another.
        while self._log is not None and self._next_shot in self._waiting:
            capture = self._waiting.pop(self._next_shot)
            self._next_shot += 1
            self._log.add(capture)
            if capture.shot.stream == PRIMARY:
                self._has_news = True
                self._has_image |= capture.shot.path == "image"
                self._newest = capture

    def skip(self, shot: int) -> None:
        self._skipped += 1

    def stop(self, exit_status: str) -> None:
        self._status = {"success": "finished", "abort": "aborted"}.get(exit_status, "failed")

    def advance(self) -> bool:
        arrived = self._pending is not None and self._pending.done()
        if self._pending is not None and arrived:
            if error := self._pending.exception():
                self._note = textwrap.fill(f"no picture: {error}", 45, max_lines=5)
            else:
                frames, sizes, self._rgb = self._pending.result()
                self._estimates[frames] = sizes
            self._pending = None
        if self._log is not None and self._pending is None and self._has_news and self._has_image:
            self._has_news = False
            self._pending = self._worker.submit(_estimate, self._log.frames, self._optics)
        return arrived

    def is_busy(self) -> bool:
        return self._pending is not None

    def paint(self, figure: Figure) -> None:
        # Only an acquisition has a cube, and its calibration may come after the first drawing.
        rows = 2 if self._log else 1
        if len(figure.axes) != 2 * rows:
            figure.clear()
            figure.subplots(rows, 2)
            figure.subplots_adjust(0.07, 0.08, 0.98, 0.89, wspace=0.1, hspace=0.2)
        dropped = f" · {self._skipped} frames not shown" if self._skipped else ""
        heading = textwrap.shorten(self._title, 70) + f" · {self._status}{dropped}"
        figure.suptitle(heading, weight="bold", parse_math=False)
        self._paint_capture(*figure.axes[:2])
        if len(figure.axes) > 2:
            self._paint_estimate(*figure.axes[2:])

    def _paint_capture(self, pattern: Axes, frame: Axes) -> None:
        if self._newest is None:
            for axes in (pattern, frame):
                show_note(axes, "waiting for the first frame")
            return
        shot, counts = self._newest.shot, self._newest.counts
        path = f", {shot.path} path" if isinstance(shot.path, str) else ""
        purpose = shot.tags.get("purpose", FOR_CUBE)
        kind = "Pattern" if purpose == FOR_CUBE else f"Pattern ({purpose})"
        show_picture(pattern, shot.levels, kind + path, vmin=0, vmax=255)
        title = f"Frame: {1e3 * self._newest.exposure_s:.3g} ms, peak {_peak(counts)} counts"
        top = np.percentile(counts[::2, ::2], 99.9)
        show_picture(frame, counts, title, vmin=counts.min(), vmax=top)

    def _paint_estimate(self, values: Axes, picture: Axes) -> None:
        if self._rgb is None:
            show_note(values, "singular values")
            show_note(picture, self._note)
            return
        frames = max(self._estimates)
        show_picture(picture, self._rgb, f"sRGB from {frames} frames")
        values.clear()
        for k in range(min(len(self._estimates[frames]), _MOST_TRACES)):
            trace = {n: s[k] for n, s in self._estimates.items() if len(s) > k and s[k] > 0}
            values.semilogy(list(trace), list(trace.values()), "o-", markersize=4)
        values.set_title("Singular values", size=11)
        values.set(xlabel="Frames", xlim=(0, frames + 1))
        values.xaxis.set_major_locator(MaxNLocator(integer=True))


def _estimate(frames: list[Frame], optics: Optics) -> tuple[int, np.ndarray, np.ndarray]:
    cube = reconstruct(frames, optics)
    return len(frames), cube.singular_values, cube.rgb()


class MapPainter(Painter):
    """A map of materials with its legend."""

    def begin(self, title: str) -> None:
        self._newest: tuple[MaterialMap, str] | None = None

    def show(self, found: MaterialMap, title: str) -> None:
        self._newest = found, title

    def paint(self, figure: Figure) -> None:
        axes = figure.axes[0] if figure.axes else figure.add_axes((0.05, 0.05, 0.68, 0.88))
        if self._newest is None:
            show_note(axes, "waiting for the first map")
            return
        found, title = self._newest
        if not axes.images:
            axes.clear()
            found.draw(axes)
        show_picture(axes, found.picture(), title)


class AlignmentPainter(Painter):
    """The frame, its centre enlarged, its histogram, and the history of the pattern's number."""

    keys = "".join(KEYS)

    def begin(self, title: str) -> None:
        self._title = title
        self._history: deque[float] = deque(maxlen=_HISTORY)
        self._best = 0.0
        self._last: Scores | None = None
        self._newest: tuple[np.ndarray, float, Scores] | None = None

    def frame(self, counts: np.ndarray | None, exposure_s: float, scores: Scores) -> None:
        if self._last and self._last.setting != scores.setting:
            self._history.clear()
            self._best = 0.0
        self._last = scores
        self._history.append(scores.number)
        self._best = float(np.fmax(self._best, scores.number))
        if counts is not None:
            self._newest = (counts, exposure_s, scores)

    def paint(self, figure: Figure) -> None:
        if not figure.axes:
            figure.subplot_mosaic("FC;TH", width_ratios=[2, 1], height_ratios=[2.4, 1])
            figure.subplots_adjust(0.07, 0.13, 0.98, 0.84, wspace=0.06, hspace=0.2)
            legend = "   ".join(f"{key} {value}" for key, (_, value) in KEYS.items())
            figure.supxlabel(f"Keys:   {legend.replace('_', ' ')}", size=9.5, color="0.3")
        whole, centre, trace, histogram = figure.axes
        if self._newest is None:
            figure.suptitle(self._title, weight="bold", size=16)
            for axes in figure.axes:
                show_note(axes, "waiting for the first frame" if axes is whole else "")
            return
        counts, exposure_s, scores = self._newest
        name = NUMBERS[scores.pattern].capitalize()
        heading = f"{name} {scores.number:.4g} (best {self._best:.4g})"
        if saturated := scores.saturated_pixels:
            heading = f"SATURATED: {saturated} pixels. Dim the lamp, or expose for less"
        elif math.isnan(scores.number):
            heading = f"{name}: no reading"
        figure.suptitle(heading, weight="bold", size=16, color=RED if saturated else "black")
        top = int(counts.max()) - 0.5 if saturated else _peak(counts)
        scale = {"cmap": _GREY_OR_RED, "vmin": min(int(counts.min()), top - 1), "vmax": top}
        shown = counts if saturated else np.minimum(counts, top)
        tilt = "" if math.isnan(scores.tilt_deg) else f", edges tilted by {scores.tilt_deg:+.2f}°"
        light = f"{1e3 * exposure_s:.3g} ms, brightest pixel at {scores.fill:.0%}{tilt}"
        show_picture(whole, shown, f"{scores.setting}\n{light}", **scale)
        middle = [slice(max(0, n - _CENTRE_PX) // 2, (n + _CENTRE_PX) // 2) for n in counts.shape]
        show_picture(centre, shown[*middle], "Centre", interpolation="nearest", **scale)
        if not whole.lines:
            whole.axhline((counts.shape[0] - 1) / 2, color="cyan", linewidth=0.5)
            whole.axvline((counts.shape[1] - 1) / 2, color="cyan", linewidth=0.5)
        self._paint_trace(trace, name)
        histogram.clear()
        histogram.stairs(*scores.histogram(counts, 64), fill=True, color="0.4")
        histogram.set(yscale="log", xlabel="Counts", xlim=(0, scores.ceiling_counts), yticks=[])
        histogram.minorticks_off()
        histogram.set_title(f"Histogram: {100 * scores.clipped_share:.2g}% clipped", size=11)

    def _paint_trace(self, axes: Axes, name: str) -> None:
        axes.clear()
        axes.plot(np.arange(1 - len(self._history), 1), self._history, ".-")
        axes.axhline(self._best, color="0.5", linestyle="--", linewidth=1)
        axes.set(xlabel="Frames ago", ylabel=name)
        axes.locator_params("x", integer=True)
        # A scale that fitted the trace would make its noise look like a change.
        if self._best:
            axes.set_ylim(min(axes.get_ylim()[0], 0.9 * self._best), 1.02 * self._best)


def _peak(counts: np.ndarray) -> int:
    """A hot pixel stands alone, and is no sign of light."""
    return int(np.minimum(counts[:, 1:], counts[:, :-1]).max())


def show_picture(axes: Axes, values: np.ndarray, title: str, **options: Any) -> None:
    """Replace the picture. Reusing the axes keeps this quick, and keeps the user's zoom."""
    rows, columns = values.shape[:2]
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    step = -(-max(rows, columns) // _LONGEST_SIDE_PX)
    shown = values[::step, ::step]
    if axes.images and tuple(axes.images[0].get_extent()) == extent:
        axes.images[0].set_data(shown)
        axes.images[0].set_clim(options.get("vmin"), options.get("vmax"))
    else:
        axes.clear()
        axes.imshow(shown, extent=extent, **{"cmap": "gray", **options})
        axes.set(xticks=[], yticks=[])
    axes.set_title(title, size=11, parse_math=False)


def show_note(axes: Axes, note: str) -> None:
    axes.clear()
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, note, ha="center", va="center", color="0.4", parse_math=False)
