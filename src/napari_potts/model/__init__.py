"""What is minimised: neighbourhoods, couplings, partitions and settings."""
