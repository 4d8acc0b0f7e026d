"""Drivers: each talks to one kind of part, and knows nothing of EPICS."""
