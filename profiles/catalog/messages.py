from profiles.locations import shown  # noqa: F401
