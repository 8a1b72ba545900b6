"""Following objects through time: links, divisions, and their corrections."""
