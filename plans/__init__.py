"""Bluesky plans and stubs, and the record that a run leaves."""
