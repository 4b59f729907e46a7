"""Drivers, which compute each row of a tile: by the steps of a plan, or by the polyphase core."""
