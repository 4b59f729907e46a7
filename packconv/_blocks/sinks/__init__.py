"""Sinks, which take the outputs of a tile and store or reduce them."""
