"""Tier 1.5: the schemes, companding, the loops that pack and unpack, and the paper's SNR model."""
