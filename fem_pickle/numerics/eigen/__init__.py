"""Leading eigenpairs of symmetric matrices and operators."""
