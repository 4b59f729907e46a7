"""Chooses schemes, backends and block sizes from a cost model. It never sees an array."""
