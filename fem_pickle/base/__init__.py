"""What every layer shares: array types, errors, the base of settings, the version."""
