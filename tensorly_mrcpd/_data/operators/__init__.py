"""Products with a tensor, wherever it lies: unfoldings, tiles, Dask and compression."""
