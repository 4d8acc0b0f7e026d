"""Questions that a few frames answer. Each is a method, with a reader in place of the estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from krism.errors import InputError
from krism.model.frames import Frame
from krism.model.optics import Optics
from krism.threads import one_blas_thread

if TYPE_CHECKING:
    from krism.files.source import PathLike

# By the method's name. They are imported on first use, so that a command starts quickly.
READERS = {
    "classify": "krism.questions.materials:read_map",
    "measure_image": "krism.questions.filters:read_image",
    "measure_spectrum": "krism.questions.regions:read_region",
}


def answer(
    method: str, frames: Sequence[Frame], optics: Optics, arguments: Mapping[str, Any]
) -> Any:
    """The `Answer` in the frames of a question's method, which ran with these arguments."""
    if not any(frame.values.any() for frame in frames):
        raise InputError("no frame holds any light; check the lamp and the shutter")
    with one_blas_thread():
        found = resolve_name(READERS[method])(frames, optics, arguments)
    doubts = (*found.warnings, *(doubt for f in frames for doubt in f.warnings), *optics.warnings)
    made = {"method": method, "frames": len(frames), **found.provenance}
    return replace(found, warnings=tuple(dict.fromkeys(doubts)), provenance=made)


def check_destination(method: str, path: "PathLike", overwrite: bool = False) -> None:
    """Refuse a file that the method's answer could not be saved as."""
    from krism.questions.answers import Answer, RegionSpectrum

    (RegionSpectrum if method == "measure_spectrum" else Answer).check_destination(path, overwrite)
