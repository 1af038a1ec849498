"""PICKLE is physics-informed learning with conditional Karhunen-Loève expansions (cKLEs)."""
