"""Template search: ``find``, ``Finder`` and ``score_mad``.

A call goes from functions.py through query.py and matching.py to the compiled _scan.pyx.
"""
