"""Moves on a partition that lower its energy. `search` runs them."""
