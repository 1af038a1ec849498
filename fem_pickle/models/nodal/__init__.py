"""What all models on Lagrange elements share: their readings, adjoints and residuals."""
