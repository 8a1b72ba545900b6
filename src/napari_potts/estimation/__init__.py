"""Estimating an image's noise, camera offset and padding, and a suitable γ."""
