"""This package holds the neural network baseline, which works for steady diffusion alone."""
