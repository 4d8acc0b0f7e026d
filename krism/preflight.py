"""Refuse a reconstruction's options before the frames are taken, rather than after."""

from typing import Any

from krism import plugins
from krism.deconvolution.recipe import Recipe
from krism.reconstruction import ESTIMATORS, default_estimator


def check_options(
    method: str, *, estimator: str | None = None, rank: int | None = None, **options: Any
) -> None:
    plugins.check_count("rank", rank)
    Recipe.of({side: options.get(side) for side in ("spectral", "spatial")})
    estimator = estimator or default_estimator(method, options)
    function = plugins.find("estimator", estimator, ESTIMATORS)
    plugins.check_arguments(f"estimator {estimator}", function, None, None, rank=rank, **options)
    if estimator == "ritz":
        Recipe.of(options)
