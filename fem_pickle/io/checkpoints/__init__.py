"""Checkpoints and prepared ensembles."""
