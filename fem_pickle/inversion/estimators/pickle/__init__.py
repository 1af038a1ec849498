"""Physics-informed conditional Karhunen-Loève expansions."""
