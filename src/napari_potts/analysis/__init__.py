"""Solving, correcting, measuring and saving the analysis of one image, without a viewer."""
