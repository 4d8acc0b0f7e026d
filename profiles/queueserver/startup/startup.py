"""Run by the queue server each time that its environment opens. Add your own plans below."""

from profiles import open_session
from profiles.queueserver.worker import RemoteOperator, namespace

operator = RemoteOperator()
# With None, $KRISM_PROFILE and $KRISM_CATALOG decide, as they do for every command.
session = open_session(profile=None, catalog=None, ask=operator.ask)
globals().update(namespace(session, operator))
