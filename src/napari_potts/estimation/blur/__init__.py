"""Estimating the width of an image's blur from the image itself."""
