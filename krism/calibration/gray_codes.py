"""Where the panel lies on the auxiliary camera, from stripes that spell each cell's address."""

import numpy as np

from krism.calibration.outcome import StepFailed
from krism.calibration.recording import Recording
from krism.calibration.registration import Picture, refine
from krism.instrument.geometry import Affine
from krism.instrument.shots import Shots

_AUX = "aux_camera"
_MOST_CELLS = 64
_SMALLEST_CELL_PX = 15
_LIT_SHARE = 0.25
_FEWEST_CELLS = 12


def measure(recording: Recording) -> Shots[None]:
    like = yield from recording.expose(recording.shot("white", camera=_AUX, path="spectrum"))
    grey = recording.calibration.grey
    black_and_white = np.array([grey.argmin(), grey.argmax()], dtype=np.uint8)
    cell_px, shape = _cell_px(recording), recording.design.panel.shape
    for axis, size in enumerate(shape):
        cells = np.arange(size) // cell_px
        for bit in range(int(cells[-1]).bit_length()):
            stripes = black_and_white[(cells ^ (cells >> 1)) >> bit & 1]
            levels = np.broadcast_to(np.expand_dims(stripes, 1 - axis), shape).copy()
            yield from recording.take(like, f"stripes {axis}", bit, levels=levels)


def fit(recording: Recording) -> tuple[Affine, float]:
    """The map from the panel to the auxiliary camera, and its RMS residual in that one's pixels."""
    white = recording.lit("white", camera=_AUX)
    lit = lit_region(white)
    cell_px, shape = _cell_px(recording), recording.design.panel.shape
    addresses = np.zeros(np.count_nonzero(lit), dtype=int)
    for axis, size in enumerate(shape):
        cell = np.zeros_like(addresses)
        for bit in reversed(range(((size - 1) // cell_px).bit_length())):
            stripes = recording.rate(recording.find(f"stripes {axis}", bit, _AUX))
            cell = cell << 1 | (cell & 1) ^ (stripes[lit] > white[lit] / 2)
        addresses = addresses * _MOST_CELLS + cell

    # Cut cells and misreadings have the wrong area.
    areas = np.bincount(addresses)
    whole = np.flatnonzero(np.abs(areas / np.median(areas[addresses]) - 1) < 0.25)
    sums = np.column_stack([np.bincount(addresses, x)[whole] for x in np.nonzero(lit)])
    on_aux = sums / areas[whole, None]
    cells = np.column_stack(np.divmod(whole, _MOST_CELLS))
    inner = _surrounded(cells)
    if inner.sum() < _FEWEST_CELLS:
        raise StepFailed(
            "the auxiliary camera cannot read the panel's stripes: check its focus and aim, "
            "and that the panel shows the patterns"
        )
    on_panel, on_aux = cells[inner] * cell_px + (cell_px - 1) / 2, on_aux[inner]
    kept = np.ones(len(on_aux), dtype=bool)
    for _ in range(3):
        panel_to_aux = Affine.fit(on_panel[kept], on_aux[kept])
        misses = np.linalg.norm(panel_to_aux(on_panel) - on_aux, axis=1)
        kept = misses <= max(4 * np.median(misses), 0.5)
    panel_to_aux = _refine(recording, panel_to_aux, white)
    misses = np.linalg.norm(panel_to_aux(on_panel[kept]) - on_aux[kept], axis=1)
    return panel_to_aux, float(np.sqrt(np.mean(misses**2)))


def lit_region(white: np.ndarray) -> np.ndarray:
    return white > _LIT_SHARE * np.percentile(white, 99)


def _refine(recording: Recording, panel_to_aux: Affine, white: np.ndarray) -> Affine:
    """The grey values at the finest stripes' edges place them better than whole pixels can."""
    finest = [recording.find(f"stripes {axis}", 0, _AUX) for axis in range(2)]
    shown = np.sum([recording.calibration.grey[c.shot.levels] for c in finest], axis=0)
    lit = lit_region(white)
    seen = np.sum([recording.rate(c) for c in finest], axis=0) / np.where(lit, white, np.inf)
    pictures = Picture(seen, lit), Picture(shown, np.ones(shown.shape, dtype=bool))
    return refine(*pictures, panel_to_aux.inverse())[0].inverse()


def _cell_px(recording: Recording) -> int:
    """An odd size seldom keeps step with the camera's pixels, so their errors average out."""
    return max(-(-max(recording.design.panel.shape) // _MOST_CELLS), _SMALLEST_CELL_PX) | 1


def _surrounded(cells: np.ndarray) -> np.ndarray:
    """Which cells have a neighbour on each side, and so are not at the edge of the light."""
    present = np.zeros((_MOST_CELLS + 1, _MOST_CELLS + 1), dtype=bool)
    present[tuple(cells.T)] = True
    steps = ((0, 1), (1, 0), (0, -1), (-1, 0))
    return np.all([present[tuple((cells + step).T)] for step in steps], axis=0)
