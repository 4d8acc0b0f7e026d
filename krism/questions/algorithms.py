"""A program of one's own in the place of a method, with the instrument as a matrix."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from krism.acquisition import acquire, check_bench
from krism.errors import InputError, KrismError
from krism.methods.signed import combine, measure_signed
from krism.model.frames import PRODUCTS, Bench, Frame, Product, Request, Requests
from krism.model.optics import Optics
from krism.model.stray import corrected
from krism.questions.sharpening import known

# After a program has asked for nothing for this long, the light is shut off.
IDLE_S = 2.0
# The first frames of each product predict the stray light in the later ones.
_SOURCES = 6


class LiveBench:
    """A running instrument as a `Bench`, as `session.bench()` gives it.

    Args:
        optics: The model of the instrument.
        start: Runs the method `asked` for this bench on another thread. It is called at the first
            request.
        rest: Shuts the light off until the next frame.

    Attributes:
        optics: The model that its values obey, which are free of the leak and the masks' scatter.
    """

    def __init__(
        self, optics: Optics, start: Callable[[], Future], rest: Callable[[], object]
    ) -> None:
        self.optics = replace(optics, leak=None, scatter=None)
        self._start, self._rest = start, rest
        self._run: Future | None = None
        self._waiting: SimpleQueue[tuple[Product, np.ndarray, Future[Frame]] | None] = SimpleQueue()

    def image(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take one image.

        Args:
            code: (S,) in 0..1.

        Returns:
            The values and their variance, each (rows, columns).
        """
        return self._measure("image", code)

    def spectrum(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take one spectrum.

        Args:
            mask: (rows, columns) in 0..1.

        Returns:
            The values and their variance, each (S,).
        """
        return self._measure("spectrum", mask)

    def close(self) -> Any:
        """End the run. Returns what its plan does, or None if no frame was asked for."""
        self._waiting.put(None)
        if self._run is None:
            self._run = Future()
            self._run.set_result(None)
        return self._run.result()

    def _measure(self, product: Product, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pattern, shape = np.array(pattern, dtype=float), self.optics.pattern_shape(product)
        if pattern.shape != shape:
            raise InputError(f"the {product} needs a pattern of shape {shape}, not {pattern.shape}")
        if not 0 <= pattern.min() <= pattern.max() <= 1:
            raise InputError("a pattern lies in 0..1; krism.linear_operator takes any vector")
        frame: Future[Frame] = Future()
        self._waiting.put((product, pattern, frame))
        self._run = self._run or self._start()
        wait([frame, self._run], return_when=FIRST_COMPLETED)
        if not frame.done():
            self._run.result()
            raise KrismError("this bench's run has ended; open another with session.bench()")
        return frame.result().values.copy(), frame.result().variance.copy()

    def _next(self) -> tuple[Product, np.ndarray, Future[Frame]] | None:
        try:
            return self._waiting.get(timeout=IDLE_S)
        except Empty:
            self._rest()
            return self._waiting.get()


def asked(optics: Optics, *, bench: LiveBench) -> Requests:
    """The method that takes whatever a `LiveBench` is asked for."""
    sources: dict[Product, list[Frame]] = {product: [] for product in PRODUCTS}
    groups, strays = count(), optics.leak is not None or (optics.scatter and optics.scatter.share)
    for product, pattern, answer in iter(bench._next, None):
        if product == "spectrum" and strays and not sources["image"]:
            white = yield Request("image", np.ones(optics.samples), group=next(groups))
            sources["image"] += corrected([white], optics)
        frame = yield Request(product, pattern, group=next(groups))
        frame = corrected([*sources["image"], *sources["spectrum"], frame], optics)[-1]
        sources[product] = [*sources[product], frame][:_SOURCES]
        answer.set_result(frame)


def linear_operator(bench: Bench, optics: Optics) -> LinearOperator:
    """The scene as a matrix of pixels × samples, for SciPy's solvers to multiply with light.

    A product with a code is an image, raveled, and one of the transpose with a raveled mask is a
    spectrum. A vector of both signs costs two exposures, and one of one sign costs one. The matrix
    is the scene as the aperture blurs it. Its products are noisy, so give a solver a loose `tol`.

    Args:
        bench: The instrument.
        optics: The model of that instrument.

    Returns:
        The operator.

    Example:
        >>> import numpy as np
        >>> from scipy.sparse.linalg import svds
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> scene = linear_operator(ArrayBench(np.ones((6, 8, 3)), optics), optics)
        >>> scene.shape, svds(scene, k=1, tol=0.1, rng=0)[1].round().tolist()
        ((48, 3), [12.0])
    """
    check_bench(bench, optics)

    def multiply(product: Product, vector: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(vector) or not np.isfinite(vector).all():
            raise InputError("light multiplies only real, finite vectors")
        if not np.any(vector):
            return np.zeros(np.prod(optics.values_shape(product)))
        pattern = np.reshape(np.asarray(vector), optics.pattern_shape(product))
        frames = acquire(bench, optics, method=lambda _: measure_signed(product, pattern, group=0))
        return combine([replace(frame, values=known(frame)[0]) for frame in frames]).values.ravel()

    return LinearOperator(
        (optics.shape[0] * optics.shape[1], optics.samples),
        matvec=lambda code: multiply("image", code),
        rmatvec=lambda mask: multiply("spectrum", mask),
        dtype=float,
    )
