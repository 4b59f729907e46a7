"""Changes of sample rate: ``resample_poly``, ``upfirdn`` and ``Resampler``."""
