"""The table of any labels on any image."""
