"""The neural network baseline. It is tied to steady diffusion, and takes no other model."""
