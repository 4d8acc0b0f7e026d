"""Caproto PV groups: one for each kind of part, real or simulated."""
