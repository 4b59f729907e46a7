"""The arguments of a search, and its signals: whole, streamed, or in Dask."""
