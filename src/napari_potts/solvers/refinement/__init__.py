"""Refinement: local search that lowers the energy of a partition. `search` schedules the moves of the other modules."""
