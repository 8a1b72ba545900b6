"""Many frames, many files, and images in tiles."""
