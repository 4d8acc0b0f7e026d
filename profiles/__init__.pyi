from .batch import replay_many
from .catalog.opening import open_catalog
from .session import open_session
from .shell import start_shell

__all__ = ["open_catalog", "open_session", "replay_many", "start_shell"]
