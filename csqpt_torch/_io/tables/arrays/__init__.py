"""Files of named arrays: NumPy, MATLAB, HDF5 and netCDF. None is read in a way that can run code."""
