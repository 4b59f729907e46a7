"""Pearson's coefficient: of a template with each window, or of the pairs that overlap."""
