"""One line of `krism doctor`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """Unless the status is "ok", the message gives the cause and then the remedy."""

    check: str
    status: Literal["ok", "warn", "fail", "skip"]
    message: str
