"""This package reads and writes files: cases, tables, meshes, MODFLOW, results and checkpoints."""
