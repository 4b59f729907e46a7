"""Where the samples of a tile come from."""
