"""``estimate_delay``: the correlation of two rows, its weighting, and its peak."""
