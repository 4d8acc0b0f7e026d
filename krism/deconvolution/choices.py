"""The names of the deconvolutions, and the checks on what a user asks of them."""

from numbers import Real

import numpy as np

from krism.errors import InputError

SPECTRAL = ("wiener", "smooth", "nonnegative", "none")
SPATIAL = ("wiener", "richardson-lucy", "tv", "none")


def check_choice(title: str, choice: str, choices: tuple[str, ...]) -> None:
    """Raise `InputError`, with the choices, unless the value is one of them."""
    if choice not in choices:
        raise InputError(f"unknown {title} {choice!r}: use one of {', '.join(choices)}")


def check_weight(name: str, weight: object) -> None:
    """None passes: it asks for the weight that suits the noise."""
    if weight is not None and not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
        raise InputError(f"{name} must be a number, 0 or more, not {weight!r}")
