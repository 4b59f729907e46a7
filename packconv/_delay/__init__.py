"""The delay between two rows: their correlation, its weighting, and its peak."""
