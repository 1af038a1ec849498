"""The user states an equation of their own as a UFL form."""
