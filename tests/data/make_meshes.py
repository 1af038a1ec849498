"""Write the Gmsh files in this folder. Needs `pip install gmsh`."""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent
SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}  # axis, position


def start(size):
    gmsh.clear()
    gmsh.option.restoreDefaults()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def entities_at(dim, axis, position):
    low, high = [-9, -9, -9], [9, 9, 9]
    low[axis], high[axis] = position - 1e-3, position + 1e-3
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*low, *high, dim)]


def unit_box(dim, size, sides):
    start(size)
    if dim == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    for tag, name in enumerate(sides, 1):
        gmsh.model.addPhysicalGroup(dim - 1, entities_at(dim - 1, *SIDES[name]), tag, name)
    gmsh.model.addPhysicalGroup(dim, [1], 10, "domain")


def two_squares(*, joined=True):
    start(1)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.addRectangle(1, 0, 0, 1, 1)
    if joined:
        gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, entities_at(1, 0, 0), 1, "inlet")
    gmsh.model.addPhysicalGroup(1, entities_at(1, 0, 0) + entities_at(1, 0, 2), 2)
    gmsh.model.addPhysicalGroup(2, [1], 1, "sand")
    gmsh.model.addPhysicalGroup(2, [1, 2], 7)


def save(name, dim, **options):
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(HERE / f"{name}.msh"))


gmsh.initialize()
for level, size in enumerate([0.2, 0.1, 0.05, 0.025]):
    unit_box(2, size, SIDES)
    save(f"square-{level}", 2)
unit_box(3, 0.3, ["left", "right"])
save("cube", 3)
unit_box(3, 0.5, ["left", "right"])
gmsh.model.mesh.setTransfiniteAutomatic()
save("hexahedra", 3)
for name, options in {
    "22": {"MshFileVersion": 2.2},
    "22-binary": {"MshFileVersion": 2.2, "Binary": 1},
    "22-all": {"MshFileVersion": 2.2, "SaveAll": 1},
    "41": {},
    "41-binary": {"Binary": 1},
    "41-all": {"SaveAll": 1, "SaveParametric": 1},
    "second-order": {"ElementOrder": 2},
}.items():
    two_squares()
    save(f"zones-{name}", 2, **options)
two_squares(joined=False)
save("zones-unjoined", 2)
gmsh.finalize()
