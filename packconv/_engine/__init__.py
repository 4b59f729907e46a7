"""Tier 1: overlap-save. It cuts rows into blocks, shares them among threads, and checks each block.

``_engine.pyx`` has the one parallel loop, and the folders here have its parts.
"""

from packconv._backends.runtime.affinity import affinity_kept

with affinity_kept():  # this loads OpenMP
    import packconv._blocks._engine  # noqa: F401
