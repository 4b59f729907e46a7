"""Cuts a run into tasks and tiles, and decides how many threads take them."""
