"""Gives the original's own bits to the outputs whose rounding a program could notice."""
