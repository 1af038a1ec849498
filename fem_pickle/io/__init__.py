"""Files: the case, tables, meshes, results and checkpoints."""
