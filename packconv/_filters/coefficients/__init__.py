"""Pearson's coefficient: of a template with each window, or of the pairs that overlap."""

from packconv._backends import isa

isa.select(f"{__name__}._pairs")
