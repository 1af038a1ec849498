"""The posterior's density in standard normal coordinates, and exact draws of it by MCMC."""
