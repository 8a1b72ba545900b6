"""The deblurred picture, which is read from a result."""
