VECTORS: object
