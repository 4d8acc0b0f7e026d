"""From frames to a cube. `krism.reconstruct` picks one of these."""
