"""``convolve``, ``correlate``, SciPy's namesakes, ``Convolver`` and ``explain``.

A call goes from functions.py through _solve.pyx to a solver, which planning.py chooses.
"""
