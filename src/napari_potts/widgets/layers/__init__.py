"""Reads images from napari's layers, and shows results in layers."""
