"""The instrument under bluesky-queueserver."""
