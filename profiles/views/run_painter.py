"""The live view's picture: it reduces each frame as the run does, and reconstructs the newest."""

import textwrap
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from krism.colourimetry import linear_rgb_weights
from krism.instrument.calibration import Calibration
from krism.instrument.frame_log import DARK, PRIMARY, FrameLog
from krism.instrument.shots import Capture
from krism.model.frames import Frame
from krism.reconstruction import reconstruct
from plans.records.record import capture_from
from profiles.views.panels import show_note, show_picture

_MOST_TRACES = 8


@dataclass(frozen=True)
class _Estimate:
    frames: int
    singular_values: np.ndarray
    rgb: np.ndarray


class RunPainter:
    def __init__(self) -> None:
        self._worker = ThreadPoolExecutor(1)
        # Loading the colour tables takes seconds, which are best spent before a run.
        self._worker.submit(linear_rgb_weights, np.array([550.0]))
        self.begin("")

    def begin(self, title: str) -> None:
        self._title, self._status, self._note = title, "running", ""
        self._newest: Capture | None = None
        self._log: FrameLog | None = None
        self._waiting: dict[int, Capture] = {}
        self._next_shot = self._skipped = 0
        self._has_news = self._has_image = False
        self._pending: Future[_Estimate] | None = None
        self._estimates: dict[int, np.ndarray] = {}
        self._estimate: _Estimate | None = None

    def calibrate(self, stored: bytes, method: str) -> None:
        self._log = FrameLog(Calibration.from_bytes(stored), method)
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
            if capture.shot.stream == DARK:
                self._log.add_dark(capture)
            elif capture.shot.stream == PRIMARY:
                self._log.add(capture)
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
                self._estimate = self._pending.result()
                self._estimates[self._estimate.frames] = self._estimate.singular_values
            self._pending = None
        if self._log is not None and self._pending is None and self._has_news and self._has_image:
            self._has_news = False
            self._pending = self._worker.submit(_estimate, self._log.frames, self._log.calibration)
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
        show_picture(pattern, shot.levels, f"Pattern{path}", vmin=0, vmax=255)
        # A hot pixel stands alone, and is no sign of saturation.
        peak = np.minimum(counts[:, 1:], counts[:, :-1]).max()
        title = f"Frame: {1e3 * self._newest.exposure_s:.3g} ms, peak {peak} counts"
        show_picture(
            frame, counts, title, vmin=counts.min(), vmax=np.percentile(counts[::2, ::2], 99.9)
        )

    def _paint_estimate(self, values: Axes, picture: Axes) -> None:
        if self._estimate is None:
            show_note(values, "singular values")
            show_note(picture, self._note)
            return
        show_picture(picture, self._estimate.rgb, f"sRGB from {self._estimate.frames} frames")
        values.clear()
        for k in range(min(len(self._estimate.singular_values), _MOST_TRACES)):
            trace = {n: s[k] for n, s in self._estimates.items() if len(s) > k and s[k] > 0}
            values.semilogy(list(trace), list(trace.values()), "o-", markersize=4)
        values.set_title("Singular values", size=11)
        values.set(xlabel="Frames", xlim=(0, self._estimate.frames + 1))
        values.xaxis.set_major_locator(MaxNLocator(integer=True))


def _estimate(frames: list[Frame], calibration: Calibration) -> _Estimate:
    cube = reconstruct(frames, calibration.optics())
    return _Estimate(len(frames), cube.singular_values, cube.rgb())
