"""What runs in place of the convolutions and correlations of ``scipy.ndimage``."""
