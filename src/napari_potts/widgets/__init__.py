"""The napari dock widget. Only this package imports Qt or napari."""
