"""What computes a row of a tile: the steps of a plan, or the polyphase core."""
