"""The arrays in NumPy, HDF5, netCDF and Zarr files, with their labels and their gaps."""
