"""Flow in time, with a water table, or with conditions that switch off."""
