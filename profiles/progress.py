"""A progress bar of a run's frames."""

import warnings
from typing import Any

from krism.instrument.frame_log import PRIMARY
from krism.methods import DEFAULT_FRAMES

# In a notebook without ipywidgets it warns, and then works as in a terminal.
with warnings.catch_warnings(action="ignore"):
    from tqdm.auto import tqdm


class FrameProgress:
    """A RunEngine callback. An acquisition counts its coded frames, and other runs every frame."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._is_acquisition = False
        self._counted: set[str] = set()

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name == "start":
            self._is_acquisition = document.get("krism", {}).get("kind") == "acquisition"
            self._counted.clear()
            if self._bar is not None:
                # That of a scan, of which this run is a step.
                self._bar.close()
            self._bar = tqdm(
                desc=document.get("plan_name"),
                total=_expected_frames(document),
                unit=" frames",
                # Off where nobody is watching.
                disable=None,
            )
        elif self._bar is None:
            return
        elif name == "descriptor" and self._counts(document):
            self._counted.add(document["uid"])
        elif name == "event" and document["descriptor"] in self._counted:
            if self._bar.n == self._bar.total:
                # The default method may add frames that check its cube.
                self._bar.total += 1
            self._bar.update(not any(map(document["data"].get, ("tag_retake", "tag_repeat"))))
        elif name == "stop":
            if document["exit_status"] == "success":
                self._bar.total = self._bar.n
            self._bar.close()
            self._bar = None

    def _counts(self, descriptor: dict[str, Any]) -> bool:
        if descriptor["name"].endswith(PRIMARY):
            return True
        return not self._is_acquisition and "shot" in descriptor["data_keys"]


def _expected_frames(start: dict[str, Any]) -> int | None:
    """None where only the method knows. An adaptive one may also end early."""
    header = start.get("krism", {})
    arguments = header.get("arguments", {})
    if header.get("method") in ("lanczos", "block"):
        steps = arguments.get("steps")
        return arguments.get("max_frames") or (4 * steps - 2 if steps else DEFAULT_FRAMES)
    return start.get("num_points")
