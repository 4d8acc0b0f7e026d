"""The one model of the instrument: what a pattern does to light, and what a frame is."""
