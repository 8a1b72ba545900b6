"""Reading and writing images, tables and settings, and naming the axes of an image."""
