"""From an instrument's profile to a session, and the `krism` command."""

from krism.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "open_catalog": "profiles.catalog.opening",
        "open_session": "profiles.session",
        "replay_many": "profiles.batch",
        "start_shell": "profiles.shell",
    },
)
