"""Files and axes."""
