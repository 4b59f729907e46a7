"""Exact sums of integers and booleans, on the floating-point cores."""
