"""From an instrument's profile to a session, and the `krism` command."""
