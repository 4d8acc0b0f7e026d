"""Ophyd devices for the instrument, the PV groups that serve them, and their drivers."""
