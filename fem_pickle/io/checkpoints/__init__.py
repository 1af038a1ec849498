"""This package stores checkpoints and prepared ensembles on disk."""
