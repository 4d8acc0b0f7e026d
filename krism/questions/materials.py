"""Which material is where?"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle, groupby, islice, pairwise
from typing import Any

import numpy as np

from krism.errors import InputError, KrismWarning
from krism.model.frames import FOR_CUBE, Bench, Frame, Request, Requests
from krism.model.optics import Optics
from krism.model.stray import corrected
from krism.plugins import check_count
from krism.questions.answers import MaterialMap
from krism.questions.asking import ask, check_frames, merged
from krism.questions.contrast import best_codes, separations
from krism.questions.labelling import Labeller
from krism.questions.library import Library
from krism.questions.sharpening import MOST_CODES

FRAMES = 4
# In deviations of one pixel's noise: below the first not even a patch tells a pair apart, and
# below the second a patch is often wrong.
HOPELESS, DOUBTFUL = 0.05, 0.5


def classify(
    bench: Bench,
    optics: Optics,
    library: Any,
    *,
    max_frames: int = FRAMES,
    reflectance: bool | None = None,
    white: Any = None,
) -> MaterialMap:
    """Find which material of a library is at each pixel, whatever its brightness.

    Args:
        bench: The instrument.
        optics: The model of that instrument.
        library: {name: material}, or files, whose spectra are named after them or their columns.
            A material is a spectrum (B,), several examples of one (n, B), a file, or a pair of
            an earlier cube and a region of it. With one material, the rest is background.
        max_frames: How many images to take. Spare ones help to notice what the library lacks.
        reflectance: Whether the spectra are reflectance. By default only those are whose file or
            cube says so, and the rest are radiance.
        white: The radiance of a white standard in the scene's light, (B,) or a file. Reflectance
            needs it.

    Returns:
        The `names`, and each pixel's `labels` and `confidence`.

    Raises:
        InputError: Two spectra cannot be told apart. No frame has then been taken.

    Example:
        >>> import numpy as np
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> library = {"sky": [3, 2, 1], "leaf": [1, 3, 1]}
        >>> scene = np.array([[library["sky"]] * 5 + [library["leaf"]] * 3] * 6)
        >>> classify(ArrayBench(scene, optics), optics, library).labels[0].tolist()
        [0, 0, 0, 0, 0, 1, 1, 1]
    """
    given = library, max_frames, reflectance, white
    return ask(bench, optics, "classify", library_arguments, *given)


def library_arguments(
    optics: Optics, library: Any, frames: int, reflectance: bool | None, white: Any
) -> dict[str, Any]:
    """The arguments of `tell_apart`, as a run stores them."""
    check_frames(frames)
    known = Library.of(library, optics.wavelengths_nm, reflectance, white)
    return {"library": known.arguments(), "frames": frames}


def tell_apart(
    optics: Optics, *, library: Mapping[str, Any], frames: int, repeat: int = 1
) -> Requests:
    """The method: `frames` codes for a library, shown `repeat` times."""
    check_count("repeat", repeat)
    known = Library.stored(**library)
    if frames < 2 and len(known.names) == 1:
        raise InputError(f"one frame cannot tell {known.names[0]!r} from any other light; take two")
    codes = np.resize(best_codes(known, optics, min(frames, MOST_CODES)), (frames, optics.samples))
    weights = optics.band_weights(codes)
    if pairs := _close_pairs(known, optics, weights, HOPELESS):
        raise InputError(f"{pairs} cannot be told apart; leave one out, or allow more frames")
    for doubt in _doubts(known, optics, weights):
        warnings.warn(doubt, KrismWarning, stacklevel=2)
    total = frames * repeat
    for index, (code, following) in enumerate(islice(pairwise(cycle(codes)), total)):
        request = Request("image", code, group=index, frames_left=total - index - 1)
        if index + 1 < total:
            request = replace(request, then="image", then_pattern=following)
        yield replace(request, purpose="live" if repeat > 1 else FOR_CUBE)


class MapReader:
    """Makes a map of each round of a run's frames. The first round sets the filters for all."""

    def __init__(self, optics: Optics, arguments: Mapping[str, Any]) -> None:
        self._optics, self._library = optics, Library.stored(**arguments["library"])
        self._labeller: Labeller | None = None
        self._doubts: tuple[str, ...] = ()

    def __call__(self, frames: Sequence[Frame]) -> MaterialMap:
        frames = corrected([replace(frame, purpose=FOR_CUBE) for frame in frames], self._optics)
        means = merged(frames)
        if self._labeller is None:
            self._labeller = Labeller(means, self._optics, self._library)
            weights = np.array([self._optics.band_weights(frame) for frame in frames])
            self._doubts = _doubts(self._library, self._optics, weights)
        return MaterialMap(self._library.names, *self._labeller(means), warnings=self._doubts)


def read_map(frames: Sequence[Frame], optics: Optics, arguments: Mapping[str, Any]) -> MaterialMap:
    """The reader: a run's last whole map, or what the frames of a short run allow."""
    read, count = MapReader(optics, arguments), arguments["frames"]
    if len(frames) < 2 <= count:
        raise InputError("the run ended after one frame, which tells no colour; resume it")
    rounds = [list(one) for _, one in groupby(frames, lambda frame: frame.group // count)]
    whole = [one for one in rounds if len(one) == count] or [max(rounds, key=len)]
    return [read(one) for one in whole[:: max(len(whole) - 1, 1)]][-1]


def _close_pairs(library: Library, optics: Optics, weights: np.ndarray, least: float) -> str:
    apart, pairs = separations(library, optics, weights), np.triu_indices(len(library.names), 1)
    close = [index for index in np.argsort(apart) if apart[index] < least]
    named = [" and ".join(repr(library.names[side[one]]) for side in pairs) for one in close[:4]]
    more = f", and {len(close) - 4} more pairs," if len(close) > 4 else ""
    return f"with {len(weights)} frames, {', '.join(named)}{more}" if close else ""


def _doubts(library: Library, optics: Optics, weights: np.ndarray) -> tuple[str, ...]:
    pairs = _close_pairs(library, optics, weights, DOUBTFUL)
    return (f"{pairs} can hardly be told apart, and may be swapped; allow more",) if pairs else ()
