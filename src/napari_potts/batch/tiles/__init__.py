"""An image that is solved in overlapping tiles and written to OME-Zarr. `tasks` gives the order of the steps."""
