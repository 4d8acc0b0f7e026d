from profiles.catalog.runs import find_run, next_scan_id, summaries, summary  # noqa: F401
