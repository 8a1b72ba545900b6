"""What an image tells about its own blur."""
