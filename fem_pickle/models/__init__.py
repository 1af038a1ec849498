"""The physics, and the interface through which the statistics see it."""
