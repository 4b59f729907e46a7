FIND_TILE: object
