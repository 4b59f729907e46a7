"""The normalized correlations, and the statistics of sliding windows that a search needs too."""
