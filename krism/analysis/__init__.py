"""Working with a cube from its factors. Users reach all of it through `LowRankCube`."""
