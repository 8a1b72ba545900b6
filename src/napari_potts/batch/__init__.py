"""Batch processing on Dask: many images, and large images in tiles."""
