"""This package reads Gmsh, XDMF and VTU meshes into plain arrays. Start at reader.py."""
