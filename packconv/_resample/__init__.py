"""Changes of sample rate: ``resample_poly``, ``upfirdn`` and ``Resampler``.

A call goes from functions.py, or from resampler.py and _stream.pyx, to a solver in rates.py.
"""
