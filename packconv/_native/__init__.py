"""Compiled code: the block driver, the packing loops and the native cores."""
