"""The second widget: correcting labels by hand, and their table."""
