"""From segments to objects, and their measurements."""
