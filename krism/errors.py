"""What KRISM raises and warns. A message is one line: the cause, then the remedy."""


class KrismError(Exception):
    """A failure that the user can act on."""


class InputError(KrismError, ValueError):
    """An argument, a file or a setting is wrong."""


class HardwareError(KrismError, RuntimeError):
    """A part failed, refused or stayed silent. The message names the part."""


class KrismWarning(UserWarning):
    """The work went on, but its result deserves a second look."""
