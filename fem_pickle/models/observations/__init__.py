"""Observations and predictions are checked, located and turned into one observation operator."""
