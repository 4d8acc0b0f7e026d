"""The views, as a session uses them."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from event_model import unpack_event_page

from krism.files.source import PathLike
from krism.instrument.focus import KEYS, Scores
from krism.instrument.shots import Capture
from krism.questions import READERS
from krism.questions.answers import MaterialMap
from plans.records.record import ATTACHMENT_SUFFIX, PATTERN_KEY
from plans.records.results import CALIBRATION_STREAM, KIND
from profiles.views.viewer import Viewer

_CALIBRATION_KEY = CALIBRATION_STREAM + ATTACHMENT_SUFFIX
# A RunEngine hands over its start document at once, so an older one comes from storage.
_STORED_AFTER_S = 10.0
_MOST_WAITING_MAPS = 64


class LiveView(Viewer):
    """A RunEngine callback that shows the pattern, the frame, the singular values and the picture.

    It draws in a notebook's cell or in a window. It also takes a stored run's ``documents()``.

    Args:
        png: A file to draw into instead. It is replaced as the run goes on.
        max_backlog: How many frames may wait to be drawn. A live run's later ones are dropped.
        low_priority: Draw only with processor time that nothing else wants.
    """

    def __init__(
        self, png: PathLike | None = None, *, max_backlog: int = 64, low_priority: bool = True
    ) -> None:
        super().__init__("RunPainter", png, low_priority)
        self._max_backlog = max_backlog
        self._start: Mapping[str, Any] = {}
        self._streams: dict[str, str] = {}
        self._has_begun = self._is_stored = False

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start":
            self._start, self._streams, self._has_begun = document, {}, False
            self._is_stored = time.time() - document["time"] > _STORED_AFTER_S
        elif name == "descriptor" and {"shot", _CALIBRATION_KEY} & document["data_keys"].keys():
            self._streams[document["uid"]] = document["name"]
        elif name == "event_page":
            for event in unpack_event_page(document):  # type: ignore[arg-type]
                self("event", event)
        elif name == "event" and document["descriptor"] in self._streams:
            self._event(self._streams[document["descriptor"]], document["data"])
        elif name == "stop" and self._has_begun:
            self.send("stop", document["exit_status"])

    def _event(self, stream: str, data: Mapping[str, Any]) -> None:
        header = self._start.get("krism", {})
        if not self._has_begun:
            self._has_begun = True
            names = (f"Scan {self._start.get('scan_id', '')}", self._start.get("plan_name"))
            self.begin(" · ".join(str(n) for n in (*names, self._start.get("sample")) if n))
        while self._is_stored and self.backlog >= self._max_backlog:
            time.sleep(0.02)
        if "shot" not in data:
            # A question has no cube to draw.
            if header.get("kind") == KIND and header["method"] not in READERS:
                stored = np.asarray(data[_CALIBRATION_KEY], np.uint8).tobytes()
                self.send("calibrate", stored, dict(header))
        elif self.backlog >= self._max_backlog:
            self.send("skip", data["shot"])
        else:
            # A stored run gives its arrays as lists.
            types = {PATTERN_KEY: np.uint8, f"{data['shot_camera']}_image": np.uint16}
            arrays = {key: np.asarray(data[key], dtype) for key, dtype in types.items()}
            self.send("shot", stream, {**data, **arrays})


class MapView(Viewer):
    """Shows maps of materials as they come. Give its `show` to `classify` as `each`.

    Args:
        png: A file to draw into, in place of a window or a notebook's cell.
    """

    def __init__(self, png: PathLike | None = None) -> None:
        super().__init__("MapPainter", png, low_priority=False)
        self.begin("")

    def show(self, found: MaterialMap, title: str = "") -> None:
        """Show a map. This never waits, and drops the map if the drawing is far behind.

        Args:
            found: The map.
            title: Its heading.
        """
        if self.backlog < _MOST_WAITING_MAPS:
            self.send("show", found, title)


class AlignmentView(Viewer):
    """Shows the frames of `plans.align`, with their numbers, a histogram and any saturation.

    Keys in its window change the pattern, the path and the camera. Closing it ends the plan.

    Args:
        png: A file to draw into, in place of a window or a notebook's cell.
    """

    def __init__(self, png: PathLike | None = None) -> None:
        super().__init__("AlignmentPainter", png, low_priority=False)
        self.begin("Alignment")

    def __call__(self, capture: Capture, score: Scores) -> bool | dict[str, str]:
        # An old frame is of no use to steer by, but its score still belongs in the trace.
        counts = capture.counts if self.backlog < 2 else None
        self.send("frame", counts, capture.exposure_s, score)
        changes = dict(KEYS[self.keys.popleft()] for _ in range(len(self.keys)))
        return not self.window_is_closed and (changes or True)
