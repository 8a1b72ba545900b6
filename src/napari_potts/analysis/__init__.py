"""One image with its settings, result, labels, corrections, tracks and table. Nothing here needs a viewer."""
