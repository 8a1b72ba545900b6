"""Applying a recipe to an image, for the widget and the command line alike."""
