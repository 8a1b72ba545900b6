"""What all other packages use: regions of arrays, and the base class of all settings."""
