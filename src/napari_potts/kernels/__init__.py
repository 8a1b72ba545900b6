"""Compiled loops. They take flat arrays, release the GIL, and know nothing of the rest of the package."""
