"""Template search: ``find``, ``Finder``, ``score_mad`` and ``measure_matches``.

A call goes from functions.py through query.py and matching.py to the compiled _scan.pyx.
"""
