"""Show a camera live, with the numbers for aligning the optics by hand.

Keys in the window change the pattern, the path and the camera. With no screen, the numbers are
printed. Close the window, or press Ctrl-C, to end.
"""

import math
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from profiles.commands import options

if TYPE_CHECKING:
    from krism.instrument.focus import Scores
    from krism.instrument.shots import Capture

_UNWATCHED_S = 60.0
_LINE_EVERY_S = 0.3
_HISTOGRAM_BINS = 8
_PASSED_ON = ("pattern", "path", "target", "filter", "frames")


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)
    parser.add_argument(
        "--pattern",
        default="white",
        choices=("white", "black", "grid", "crosshair", "extinction"),
        help="black measures the contrast, and extinction the rotators' leak (default: white)",
    )
    parser.add_argument(
        "--path", default="image", choices=("image", "spectrum"), help="default: image"
    )
    parser.add_argument(
        "--camera",
        choices=("camera", "aux_camera"),
        help="default: aux_camera for a grid or a crosshair, which only it sees, and else camera",
    )
    parser.add_argument("--target", default="scene", help="such as white or star (default: scene)")
    parser.add_argument("--filter", default="open", help="a filter's name (default: open)")
    seconds: dict[str, Any] = {"type": float, "metavar": "SECONDS"}
    parser.add_argument("--exposure", help="of every frame (default: automatic)", **seconds)
    parser.add_argument("--frames", type=int, metavar="N", help="end after so many frames")
    parser.add_argument(
        "--duration", help="end after so long (default: never, or 60 in a script)", **seconds
    )
    options.add_out(parser, "draw the view into this PNG, in place of a window")
    options.add_json(parser)


def run(args: Namespace) -> None:
    from krism.files.atomic import check_writable
    from profiles.views import AlignmentView, has_screen

    if args.out:
        check_writable(args.out, args.overwrite)
    has_window = has_screen() and not args.out
    is_endless = has_window or sys.stdout.isatty() or args.frames is not None
    duration_s = math.inf if is_endless else _UNWATCHED_S
    with ExitStack() as stack:
        view = stack.enter_context(AlignmentView(args.out)) if args.out or has_window else None
        log = _Log(view, quiet=args.json, every_s=0 if args.frames else _LINE_EVERY_S)
        # Ctrl-C is the usual way to end.
        with suppress(KeyboardInterrupt), options.session_of(args) as session:
            from plans.alignment import align

            sees_panel = "aux_camera" in session.instrument.snapshots
            has_lines = args.pattern in ("grid", "crosshair")
            plan = align(
                session.instrument,
                camera=args.camera or ("aux_camera" if sees_panel and has_lines else "camera"),
                exposure_s=args.exposure,
                duration_s=duration_s if args.duration is None else args.duration,
                view=log,
                **{key: getattr(args, key) for key in _PASSED_ON},
            )
            session.run(plan)
    summary = log.summary()
    if args.json:
        options.print_json(summary)
        return
    shares = " ".join(f"{share:.1%}" for share in summary["histogram"])
    print(f"histogram, from 0 to the ceiling: {shares}")
    if summary["best"] is not None:
        print(f"best {summary['best_of']} {summary['best']:.4g}")


class _Log:
    """Passes each frame on to the view, prints its numbers, and keeps the newest of each."""

    def __init__(self, view: Any, quiet: bool, every_s: float) -> None:
        self._view, self._quiet, self._every_s = view, quiet, every_s
        self._last: tuple[Capture, Scores] | None = None
        self._values: dict[str, Any] = {}
        self._numbers: list[float] = []
        self._frames, self._next_line_at = 0, 0.0

    def __call__(self, capture: "Capture", scores: "Scores") -> object:
        from tqdm import tqdm

        if self._last is None or self._last[1].setting != scores.setting:
            self._values, self._numbers, self._next_line_at = {}, [], 0.0
        self._last, self._frames = (capture, scores), self._frames + 1
        self._values |= {key: value for key, value in asdict(scores).items() if value == value}
        if not math.isnan(scores.number):
            self._numbers.append(scores.number)
        if not self._quiet and time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + self._every_s
            tqdm.write(_line(scores, capture.exposure_s))
        return self._view(capture, scores) if self._view else None

    def summary(self) -> dict[str, Any]:
        from krism.instrument.focus import NUMBERS

        if self._last is None:
            raise KeyboardInterrupt
        capture, scores = self._last
        return {
            **{key: self._values.get(key) for key in asdict(scores)},
            "frames": self._frames,
            "exposure_s": capture.exposure_s,
            "histogram": scores.histogram(capture.counts, _HISTOGRAM_BINS)[0].tolist(),
            "best_of": NUMBERS[scores.pattern],
            "best": max(self._numbers, default=None),
        }


def _line(scores: "Scores", exposure_s: float) -> str:
    numbers = {
        "focus {:.2f}": scores.focus,
        "contrast {:.0f} to 1": scores.contrast,
        "extinction {:.0f} to 1": scores.extinction,
        "tilt {:+.2f} deg": scores.tilt_deg,
        "{:.3g} ms": 1e3 * exposure_s,
        "brightest {:.0%}": scores.fill,
        "clipped {:.2%}": scores.clipped_share,
    }
    known = (form.format(value) for form, value in numbers.items() if not math.isnan(value))
    return f"{scores.setting}: {', '.join(known)}"
