"""Many jobs, and images in tiles, on Dask."""
