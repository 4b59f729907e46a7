"""What becomes of the outputs of a tile."""
