"""Sources, which supply the samples of a tile."""
