"""Solving a large image in overlapping tiles, and writing it to OME-Zarr. `tasks` gives the order of the steps."""
