"""Computes one block: packs, convolves and checks it, and tries the next step if it fails."""
