"""One line of `krism doctor`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """The outcome of one check.

    Attributes:
        check: What was checked.
        status: How it went.
        message: What was seen. Unless the status is "ok", the cause and then the remedy.
    """

    check: str
    status: Literal["ok", "warn", "fail", "skip"]
    message: str
