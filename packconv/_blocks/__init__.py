"""Tier 1: overlap-save. Cuts rows into blocks, shares them among threads, checks each block's
error, and falls back where that is too large.
"""

# Before another module loads OpenMP, so that it can tell whether another library had.
from packconv._blocks import _openmp as _openmp
