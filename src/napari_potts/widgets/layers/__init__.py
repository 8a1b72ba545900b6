"""napari's layers: reading images from them, and showing results in them."""
