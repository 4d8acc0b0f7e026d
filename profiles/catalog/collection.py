from profiles.catalog.runs import Runs  # noqa: F401
