"""Forward models A, one in each file."""
