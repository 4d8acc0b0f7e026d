"""Golub–Kahan–Lanczos bidiagonalisation with full reorthogonalisation, computed by the optics."""

from collections.abc import Generator, Sequence
from itertools import count

import numpy as np

from krism.methods.belief import Belief
from krism.methods.planning import best_codes
from krism.methods.running import checked_budget
from krism.methods.signed import SignedProduct, measure_each, measure_signed, panel_offset
from krism.model.frames import Frame, Product, Request, Requests
from krism.model.noise import bridged, unknown
from krism.model.optics import Optics

# Lanczos may use this share of the frames, unless noise does not yet limit it.
LANCZOS_SHARE = 0.73
CLEAN_POWER_RATIO = 1e6
ROUNDING = 1e-7
# Late masks have detail down to a pixel. On black, that detail throws a sixth of the light past
# the rainbow's ends. Standing on this level, as the paper's patterns do, it throws about 1%.
MASK_OFFSET = 51 / 255


def lanczos(
    optics: Optics,
    *,
    steps: int | None = None,
    max_frames: int | None = None,
    offset: float | None = None,
) -> Requests:
    """Alternate spectra and images from an all-ones mask, each pattern new to those before it.

    It stops when a new spectrum is only noise.

    Args:
        optics: The instrument.
        steps: Exactly the paper's method, with this many spectra and as many images. Without it
            the last frames are images through the codes that cut the error most.
        max_frames: The most frames, 22 by default.
        offset: The least level of a pattern, from 0 to below 1. By default masks stand on 0.2
            if patterns diffract, signed codes on 0, and the last codes on what suits each.
    """
    offset = None if offset is None else panel_offset(offset)
    floor = offset or 0.0
    mask_floor = MASK_OFFSET if offset is None and optics.pupil is not None else floor
    budget = checked_budget(max_frames)
    run = _Run()
    yield from run.begin(optics)
    for step in count(2) if steps is None else range(2, steps + 1):
        if steps is None and len(run.frames) + 2 > budget:
            break
        mask = run.next_mask()
        if mask is None:
            return
        yield from run.measure("spectrum", mask, mask_floor, then="image")
        code = run.next_code()
        if code is None:
            break
        if steps is None and len(run.frames) + 4 > LANCZOS_SHARE * budget and run.is_noisy():
            break
        yield from run.measure("image", code, floor, then=None if step == steps else "spectrum")
    if steps is None and run.is_noisy():
        # Beyond doubling the frames, averaging gains little.
        spare = min(budget - len(run.frames), len(run.frames))
        images = [frame for frame in run.frames if frame.product == "image"]
        belief = Belief.from_spectra(run.frames, optics)
        codes = best_codes(belief, images, optics, spare, offset)
        yield from measure_each(run.frames, "image", codes)


def _orthogonalised(vector: np.ndarray, basis: Sequence[np.ndarray]) -> np.ndarray:
    """What is left of a vector beside orthonormal ones."""
    vector = np.array(vector, dtype=float)
    for axis in basis:
        vector -= np.vdot(axis, vector) * axis
    return vector


class _Run:
    """The products so far, and an orthonormal basis of the patterns that were really shown."""

    def __init__(self) -> None:
        self.frames: list[Frame] = []
        self._shown: dict[Product, list[np.ndarray]] = {"image": [], "spectrum": []}
        self._spectra: list[tuple[np.ndarray, np.ndarray]] = []
        self._restarted = False

    def begin(self, optics: Optics) -> Requests:
        """The first mask and the first code have no negative part, so each takes one frame."""
        yield from self.measure("spectrum", np.ones(optics.shape), 0.0, then="image")
        code = np.maximum(self._spectra[0][0], 0)
        yield from self.measure("image", code if code.any() else code + 1, 0.0, then="spectrum")

    def measure(
        self, product: Product, vector: np.ndarray, offset: float, then: Product | None
    ) -> Generator[Request, Frame, None]:
        group = sum(map(len, self._shown.values()))
        result = yield from measure_signed(product, vector, group=group, offset=offset, then=then)
        self.frames.extend(result.frames)
        fresh = _orthogonalised(result.vector, self._shown[product])
        self._shown[product].append(fresh / (np.linalg.norm(fresh) or 1.0))
        if product == "image":
            self._image: SignedProduct = result
        else:
            self._spectra.append(bridged(result.values, result.variance))

    def next_mask(self) -> np.ndarray | None:
        known = ~unknown(self._image.values, self._image.variance)
        image = np.where(known, self._image.values, 0)
        if not known.all():
            image[~known] = image.sum() / max(known.sum(), 1)
        mask = _orthogonalised(image, self._shown["spectrum"])
        if np.linalg.norm(mask) > ROUNDING * np.linalg.norm(image):
            return mask / np.linalg.norm(mask)
        if self._restarted or not image.any():
            return None
        # Colours of equal brightness hide from every code so far. A mask at random finds them.
        self._restarted = True
        probe = np.random.default_rng(0).standard_normal(image.shape)
        mask = _orthogonalised(probe, self._shown["spectrum"])
        return mask if np.linalg.norm(mask) > ROUNDING * np.linalg.norm(probe) else None

    def next_code(self) -> np.ndarray | None:
        """None if the last spectrum is a mixture of those before it, up to noise."""
        values, variances = np.stack(self._spectra, axis=1)
        sizes = np.linalg.norm(values, axis=1)[:, None] + 1e-300
        shares = np.linalg.lstsq((values / sizes)[:-1].T, values[-1])[0] / sizes[:-1, 0]
        news = values[-1] - shares @ values[:-1]
        noise = variances[-1] + shares**2 @ variances[:-1]
        # Masks have unit length, but for the first, which also sets the scale of rounding.
        floor = (ROUNDING * sizes[0, 0]) ** 2 / self._shown["spectrum"][0].size / len(news)
        whitened = news / np.sqrt(noise + 1e-3 * noise.mean() + floor + 1e-300)
        code = _orthogonalised(values[-1], self._shown["image"])
        if not (_stands_out(whitened) and np.linalg.norm(code) > ROUNDING * sizes[-1, 0]):
            return None
        return code / np.linalg.norm(code)

    def is_noisy(self) -> bool:
        image = self._image
        return bool(
            CLEAN_POWER_RATIO * np.median(image.variance[::3, ::3]) > np.mean(image.values**2)
        )


def _stands_out(whitened: np.ndarray) -> bool:
    """Whether a line is more than unit noise, as it is or summed over ever longer runs."""
    while True:
        if np.mean(whitened**2) > 1 + 4 * np.sqrt(2 / len(whitened)):
            return True
        if len(whitened) < 12:
            return False
        whitened = (whitened[:-1:2] + whitened[1::2]) / np.sqrt(2)
