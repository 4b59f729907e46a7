"""Recursive filters with SciPy's bits: `sosfilt`, `sosfiltfilt`, and what stands in for lfilter."""
