"""A panel can only dim light, so a signed vector is shown as two patterns and subtracted."""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Real

import numpy as np

from krism.errors import InputError
from krism.model.frames import FOR_CUBE, Frame, Product, Request, Requests


@dataclass(frozen=True, eq=False, repr=False)
class SignedProduct:
    """The frames of one group, summed under their weights. `vector` is what was really shown."""

    product: Product
    vector: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    frames: tuple[Frame, ...]


def check_offset(offset: float) -> None:
    if not (isinstance(offset, Real) and 0 <= offset < 1):
        raise InputError(f"offset must be at least 0 and below 1, not {offset!r}")


def panel_offset(offset: float) -> float:
    """The nearest 8-bit level. Any other would be rounded the same way over half the panel."""
    check_offset(offset)
    return min(round(offset * 255), 254) / 255


def split(vector: np.ndarray, offset: float = 0.0) -> list[tuple[np.ndarray, float]]:
    """(pattern, weight) pairs, with patterns in offset..1, whose weighted sum is `vector`.

    Without an offset each sign fills the panel's range, and a sign that is absent costs no frame.
    An offset cancels only under equal weights, so with one both signs share a scale.
    """
    check_offset(offset)
    vector = np.asarray(vector, dtype=float)
    highest, lowest = float(vector.max()), float(vector.min())
    if highest > 0 and lowest >= offset * highest:
        return [(vector / highest, highest)]
    if offset == 0:
        peaks = [peak for peak in (max(highest, 0.0), min(lowest, 0.0)) if peak]
        return [(np.maximum(vector / peak, 0), peak) for peak in peaks]
    reach = max(highest, -lowest)
    return [
        (1 - (1 - offset) * (1 - np.maximum(vector / peak, 0)), peak / (1 - offset))
        for peak in (reach, -reach)
        if peak
    ]


def measure_signed(
    product: Product,
    vector: np.ndarray,
    *,
    group: int,
    offset: float = 0.0,
    then: Product | None = None,
) -> Generator[Request, Frame, SignedProduct]:
    """Measure the product with a vector of any sign: ``result = yield from measure_signed(...)``.

    Args:
        product: "image" or "spectrum".
        vector: Of the shape of that product's pattern, in any scale.
        group: A number that no other product of the run has.
        offset: The least level of a pattern, from 0 to below 1.
        then: The product that will be asked for next, if known.

    Returns:
        The product, from one frame if the vector has one sign and otherwise from two.
    """
    parts = split(vector, offset) or [(np.zeros(np.shape(vector)), 1.0)]
    return (yield from measure_parts(product, parts, group=group, then=then))


def measure_parts(
    product: Product,
    parts: Sequence[tuple[np.ndarray, float]],
    *,
    group: int,
    then: Product | None = None,
    then_pattern: np.ndarray | None = None,
) -> Generator[Request, Frame, SignedProduct]:
    """Measure (pattern, weight) pairs as one product."""
    frames = []
    for index, (pattern, weight) in enumerate(parts):
        left = len(parts) - 1 - index
        following, ahead = (product, parts[index + 1][0]) if left else (then, then_pattern)
        frames.append((yield Request(product, pattern, 1.0, group, weight, following, left, ahead)))
    return combine(frames)


def measure_each(
    frames: list[Frame],
    product: Product,
    patterns: Sequence[np.ndarray],
    then: Product | None = None,
    *,
    light: float | Sequence[float] = 1.0,
    purpose: str = FOR_CUBE,
    frames_after: int | None = None,
) -> Requests:
    """Measure each pattern, in 0..1, as a product of its own, and add its frame to `frames`.

    `light` is as in `Request`, for all or for each. `then` is the product that follows, and
    `frames_after` how many frames are expected to.
    """
    for taken, (pattern, following) in enumerate(zip_longest(patterns, patterns[1:]), start=1):
        request = Request(
            product,
            pattern,
            float(np.broadcast_to(light, len(patterns))[taken - 1]),
            group=frames[-1].group + 1 if frames else 0,
            then=then if following is None else product,
            then_pattern=following,
            purpose=purpose,
            frames_left=None if frames_after is None else frames_after + len(patterns) - taken,
        )
        frames.append((yield request))


def combine(frames: Sequence[Frame]) -> SignedProduct:
    """The one product that these frames make under their weights."""
    weights = [frame.weight for frame in frames]
    return SignedProduct(
        frames[0].product,
        _weighted_sum([frame.pattern for frame in frames], weights),
        _weighted_sum([frame.values for frame in frames], weights),
        _weighted_sum([frame.variance for frame in frames], [weight**2 for weight in weights]),
        tuple(frames),
    )


def signed_products(frames: Iterable[Frame]) -> list[SignedProduct]:
    """A run's products, in the order in which they began."""
    groups: dict[tuple[Product, int], list[Frame]] = {}
    for frame in frames:
        groups.setdefault((frame.product, frame.group), []).append(frame)
    return [combine(group) for group in groups.values()]


def _weighted_sum(arrays: Sequence[np.ndarray], weights: Sequence[float]) -> np.ndarray:
    total = np.multiply(arrays[0], weights[0], dtype=float)
    for array, weight in zip(arrays[1:], weights[1:], strict=True):
        total += np.multiply(array, weight, dtype=float)
    return total
