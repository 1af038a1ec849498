"""Two-point fluxes and linear elements both reduce flow to connections between nodes."""
