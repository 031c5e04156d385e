"""`fit` for other libraries' containers: dataframes, xarray and Dask."""
