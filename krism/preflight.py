"""Refuse a reconstruction's options before the frames are taken, rather than after."""

from typing import Any

from krism import plugins
from krism.deconvolution import choices
from krism.deconvolution.components import Recipe
from krism.reconstruction import ESTIMATOR_OF_METHOD, ESTIMATORS


def check_options(
    method: str, *, estimator: str | None = None, rank: int | None = None, **options: Any
) -> None:
    plugins.check_count("rank", rank)
    named = {"spectral": choices.SPECTRAL, "spatial": choices.SPATIAL}
    for side in named.keys() & options.keys():
        choices.check_choice(f"{side} deconvolution", options[side], named[side])
    adaptive = "ritz" if named.keys() & options.keys() else "gaussian"
    estimator = estimator or ESTIMATOR_OF_METHOD.get(method, adaptive)
    function = plugins.find("estimator", estimator, ESTIMATORS)
    plugins.check_arguments(f"estimator {estimator}", function, None, None, rank=rank, **options)
    if estimator == "ritz":
        Recipe.of(options)
