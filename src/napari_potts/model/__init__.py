"""The parts of the Potts model: the pixel lattice, neighbourhoods, couplings, partitions and settings."""
