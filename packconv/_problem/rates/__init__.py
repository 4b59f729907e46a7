"""Changes of rate: of whole signals, and of streams."""
