from profiles.catalog.values import check_metadata  # noqa: F401
