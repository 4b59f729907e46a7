"""Tier 1: plans a convolution, cuts it into blocks, shares them among threads, and checks each one.

A `Solver` (solver.py) is where the features enter. _loop.pyx has the one parallel loop.
"""

from packconv._engine.affinity import affinity_kept

with affinity_kept():  # this loads OpenMP
    import packconv._engine._loop  # noqa: F401
