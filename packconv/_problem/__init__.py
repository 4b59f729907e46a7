"""Arguments, types, modes, axes, streams and Dask, reduced to ranges of outputs of 1-D rows."""
