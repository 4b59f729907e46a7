"""Tier 1: overlap-save. It cuts rows into blocks, shares them among threads, and checks each block.

``_engine.pyx`` has the one parallel loop, and the folders here have its parts.
"""
