"""Calibration from camera frames: each step measures with shots, then fits what they captured."""
