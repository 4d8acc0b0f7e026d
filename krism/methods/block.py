"""A block variant of Lanczos, which switches the light path three times whatever its length."""

import numpy as np

from krism.frames import Frame, Product, Requests
from krism.methods.lanczos import checked_budget, measure_best_images, panel_offset
from krism.methods.signed import measure_signed
from krism.noise import unknown
from krism.optics import Optics

# Shares of the frames. The rest are the last images.
FIRST_IMAGES, SPECTRA = 0.32, 0.37


def block(optics: Optics, *, max_frames: int | None = None, offset: float = 0.0) -> Requests:
    """The mean spectrum, a block of images, the spectra of their principal axes, and more images.

    offset: the least level of a pattern, against diffraction by the pattern.
    """
    offset = panel_offset(offset)
    budget = checked_budget(max_frames)
    first = yield from measure_signed("spectrum", np.ones(optics.shape), group=0, then="image")
    frames = list(first.frames)
    count = max(1, round(FIRST_IMAGES * budget))
    yield from measure_best_images(frames, optics, count, offset, then="spectrum")
    masks = _principal_masks(frames[1:], int(SPECTRA * budget / 2))
    for index, mask in enumerate(masks, start=1):
        then: Product = "image" if index == len(masks) else "spectrum"
        group = frames[-1].group + 1
        result = yield from measure_signed("spectrum", mask, group=group, offset=offset, then=then)
        frames.extend(result.frames)
    yield from measure_best_images(frames, optics, budget - len(frames), offset)


def _principal_masks(images: list[Frame], most: int) -> list[np.ndarray]:
    """The patterns in which the images vary most, apart from their means."""
    if not images:
        return []
    varying = []
    for frame in images:
        known = ~unknown(frame.values, frame.variance)
        level = frame.values.sum(where=known, dtype=float) / max(known.sum(), 1)
        varying.append(np.where(known, frame.values - level, 0).ravel() / (abs(level) or 1.0))
    stack = np.stack(varying)
    powers, axes = np.linalg.eigh(stack @ stack.T)
    axes = axes[:, powers > 1e-13 * max(powers[-1], stack.shape[1])][:, ::-1][:, :most]
    return list((axes.T @ stack).reshape(-1, *images[0].values.shape))
