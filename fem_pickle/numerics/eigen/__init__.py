"""This package finds the leading eigenpairs of symmetric matrices and operators."""
