"""Tier 1: overlap-save. Cuts rows into blocks, shares them among threads, checks each block's
error, and falls back where that is too large.
"""
