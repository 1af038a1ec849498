"""The user's own equation, as a UFL form."""
