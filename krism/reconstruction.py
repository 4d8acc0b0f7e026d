"""From frames to a cube, through the estimator that suits them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from krism import plugins
from krism.cube import LowRankCube
from krism.errors import InputError
from krism.methods.region import cube_of_box
from krism.model.frames import AIMED, FOR_CUBE, PRODUCTS, SURVEY, Frame
from krism.model.lens import Lens
from krism.model.optics import Optics
from krism.model.stray import corrected

ESTIMATORS = {
    "gaussian": "krism.estimators.gaussian.estimate:gaussian",
    "ritz": "krism.estimators.sketch:ritz",
    "direct": "krism.estimators.direct:direct",
    "rowcol": "krism.estimators.sketch:rowcol",
    "wavelet": "krism.estimators.wavelet:wavelet",
}

ESTIMATOR_OF_METHOD = {
    "scan": "direct",
    "hadamard": "direct",
    "rowcol": "rowcol",
    "multiplexed": "wavelet",
}


def reconstruct(
    frames: Iterable[Frame],
    optics: Optics,
    *,
    estimator: str | Callable[..., LowRankCube] | None = None,
    rank: int | None = None,
    spectral: str | None = None,
    spatial: str | None = None,
    **options: Any,
) -> LowRankCube:
    """The scene as low-rank factors, from a run's frames or from the first few of them.

    Args:
        frames: Images and spectra, as `acquire` returns them.
        optics: The model of the instrument that took them.
        estimator: A built-in name, "package.module:function", or a function. By default, the one
            that suits the method that took the frames.
        rank: The most components to keep. By default the estimator chooses.
        spectral: One of the paper's spectral deconvolutions. On the frames of an adaptive method
            it selects the paper's recipe, "ritz".
        spatial: One of the paper's spatial deconvolutions, which selects that recipe too.
        **options: The estimator's own, such as `border`.

    Returns:
        The cube, in the frames' units, with the warnings of the estimator and of the optics.

    Example:
        >>> import numpy as np
        >>> import krism
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> scene = np.random.default_rng(0).random((6, 8, 3))
        >>> cube = reconstruct(krism.acquire(ArrayBench(scene, optics), optics), optics)
        >>> cube.shape, bool(krism.psnr(scene, cube) > 35)
        ((6, 8, 3), True)
    """
    frames = _checked(frames, optics)
    plugins.check_count("rank", rank)
    deconvolutions = {"spectral": spectral, "spatial": spatial}
    deconvolutions = {name: value for name, value in deconvolutions.items() if value is not None}
    estimator = estimator or default_estimator(frames[0].method, deconvolutions)
    function = plugins.find("estimator", estimator, ESTIMATORS)
    name = plugins.name_of(estimator, ESTIMATORS)
    options = {"rank": rank, **deconvolutions, **options}
    plugins.check_arguments(f"estimator {name}", function, frames, optics, **options)
    made = {"method": frames[0].method, "estimator": name, "frames": len(frames)}
    doubts = [warning for frame in frames for warning in frame.warnings]
    disagreement: tuple[str, ...] = ()
    # Undoing a small mask's scatter is ill-posed, so the default estimator models it.
    frames = corrected(frames, optics, spared=(SURVEY, AIMED))
    if box := frames[0].region:
        return cube_of_box(
            frames, optics, box, partial(reconstruct, estimator=estimator, **options)
        )
    if lens := optics.lens:
        optics = replace(optics, lens=None)
    if name != "gaussian":  # which knows each purpose
        frames = [frame for frame in frames if frame.purpose == FOR_CUBE]
        if not frames:
            raise InputError(f"estimator {name} needs frames whose purpose is {FOR_CUBE!r}")
    if name not in ("gaussian", "direct"):  # those find the frames' gains themselves
        # SciPy takes a third of a second to load, which would delay every command.
        from krism.estimators.gaussian.estimate import compare_frames

        frames, disagreement = compare_frames(frames, optics)
    cube = function(frames, optics, **options)
    if not isinstance(cube, LowRankCube):
        raise InputError(
            f"estimator {name} returned a {type(cube).__name__}: return a krism.LowRankCube, "
            "such as `LowRankCube.from_factors` makes"
        )
    if rank is not None and cube.rank > rank:
        cube = cube.truncated(rank)
    if frames[0].tolerance and name != "gaussian":
        doubts.append(f"the tolerance holds for the default estimator's cube, and not for {name}'s")
    cube = _through_lens(cube, lens) if lens else cube
    warnings = tuple(dict.fromkeys((*doubts, *cube.warnings, *disagreement, *optics.warnings)))
    return replace(cube, warnings=warnings, provenance={**made, **cube.provenance})


def _through_lens(cube: LowRankCube, lens: Lens) -> LowRankCube:
    """The scene itself, from the one that the lenses show. It keeps its rank and its errors."""
    sharp = cube.from_factors(*lens.undone(cube.images, cube.weighted_spectra), cube.wavelengths_nm)
    if sharp.rank < cube.rank:
        return cube
    factors = ("images", "singular_values", "spectra")
    return replace(cube, **{name: getattr(sharp, name)[: cube.rank] for name in factors})


def check_options(
    method: str, *, estimator: str | None = None, rank: int | None = None, **options: Any
) -> None:
    """Refuse the options of `reconstruct` before a method's frames are taken, and not after."""
    # SciPy takes a third of a second to load, which would delay every command.
    from krism.deconvolution.recipe import Recipe

    plugins.check_count("rank", rank)
    Recipe.of({side: options.get(side) for side in ("spectral", "spatial")})
    estimator = estimator or default_estimator(method, options)
    function = plugins.find("estimator", estimator, ESTIMATORS)
    plugins.check_arguments(f"estimator {estimator}", function, None, None, rank=rank, **options)
    if estimator in ("ritz", "direct", "rowcol"):
        Recipe.of(options)


def default_estimator(method: str, options: Mapping[str, Any]) -> str:
    """The one that suits a method's frames, and any deconvolutions among the options."""
    names_deconvolution = any(options.get(side) is not None for side in ("spectral", "spatial"))
    return ESTIMATOR_OF_METHOD.get(method, "ritz" if names_deconvolution else "gaussian")


def _checked(frames: Iterable[Frame], optics: Optics) -> list[Frame]:
    if not isinstance(optics, Optics):
        raise InputError(f"optics must be a krism.Optics, not a {type(optics).__name__}")
    listed = list(frames) if isinstance(frames, Iterable) else []
    if not listed or not all(isinstance(frame, Frame) for frame in listed):
        raise InputError("frames must be one or more krism.Frame, as `acquire` returns them")
    for index, frame in enumerate(listed):
        if frame.product not in PRODUCTS:
            raise InputError(f"frame {index} is a {frame.product!r}, not an image or a spectrum")
        shapes = (np.shape(frame.pattern), np.shape(frame.values), np.shape(frame.variance))
        expected = (optics.pattern_shape(frame.product), *[optics.values_shape(frame.product)] * 2)
        if shapes != expected:
            raise InputError(
                f"frame {index} has a pattern, values and variance of shapes {shapes}, "
                f"not {expected}: use the optics that it was taken with"
            )
        finite = np.isfinite(frame.values).all() and np.isfinite(frame.pattern).all()
        if not (finite and (frame.variance >= 0).all()):
            raise InputError(
                f"frame {index} holds NaN, infinity or a negative variance: "
                "give an unknown value as any number, with an infinite variance"
            )
    return listed
