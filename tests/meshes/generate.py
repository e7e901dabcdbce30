"""Write the mesh files beside this script. Needs `pip install gmsh`; the tests do not."""

import os
from contextlib import contextmanager
from pathlib import Path

import gmsh

os.chdir(Path(__file__).parent)  # some formats record the path
occ, model = gmsh.model.occ, gmsh.model


@contextmanager
def saved_as(name, dim=2, suffixes=("msh",), **options):
    """Mesh the geometry that the block makes, with these Mesh.* options."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    yield
    for option, value in {"MeshSizeMin": 0.5, "MeshSizeMax": 0.5, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model.mesh.generate(dim)
    for suffix in suffixes:
        gmsh.write(f"{name}.{suffix}")
    gmsh.finalize()


def add_block(dim=2, *, structured=False, domain=True):
    """[0, 2] x [0, 1] (x [0, 1]), with an inlet at x = 0 and an outlet at x = 2."""
    occ.addRectangle(0, 0, 0, 2, 1) if dim == 2 else occ.addBox(0, 0, 0, 2, 1, 1)
    occ.synchronize()
    for x, tag, name in [(0, 1, "inlet"), (2, 2, "outlet")]:
        ((_, side),) = model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)
        model.addPhysicalGroup(dim - 1, [side], tag, name)
    if domain:
        model.addPhysicalGroup(dim, [1], 1, "rock")
    if structured:
        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 3)
        for _, surface in model.getEntities(2):
            model.mesh.setTransfiniteSurface(surface)
            model.mesh.setRecombine(2, surface)
        if dim == 3:
            model.mesh.setTransfiniteVolume(1)


def add_overlaps():
    """Groups that overlap, one that has two names, one with none, and one outside the cells."""
    add_block()
    model.addPhysicalGroup(1, [1, 2, 3, 4], 3, "boundary")
    model.addPhysicalGroup(1, [2], 4, "right")
    model.addPhysicalGroup(1, [-1], 7)
    model.addPhysicalGroup(2, [1], 2, "everything")
    stray = occ.addPoint(5, 5, 0)
    occ.synchronize()
    model.addPhysicalGroup(0, [stray], 8, "far away")
    model.addPhysicalGroup(0, [1], 9, "origin")


for version in (2.2, 4.1):
    suffix = str(version).replace(".", "")
    for binary, form in enumerate(["ascii", "binary"]):
        with saved_as(f"triangles_{suffix}_{form}", MshFileVersion=version, Binary=binary):
            add_block()
    with saved_as(f"overlaps_{suffix}", MshFileVersion=version):
        add_overlaps()
with saved_as("triangles_save_all", SaveAll=1):
    add_block(domain=False)
with saved_as("triangles_40", MshFileVersion=4.0):
    add_block()
with saved_as("triangles_parametric", SaveParametric=1):
    add_block()
with saved_as("triangles_order2", 2, ("msh", "inp", "med"), ElementOrder=2):
    add_block()
with saved_as("quadrilaterals_order2", ElementOrder=2):
    add_block(structured=True)
for order in (1, 2):
    with saved_as(f"tetrahedra_order{order}", 3, ElementOrder=order, MeshSizeMin=2, MeshSizeMax=2):
        add_block(3)
    with saved_as(f"hexahedra_order{order}", 3, ElementOrder=order):
        add_block(3, structured=True)
with saved_as("hexahedra_order2", 3, ("inp", "med"), ElementOrder=2):
    add_block(3, structured=True)
coarse = {"MeshSizeMin": 2, "MeshSizeMax": 2, "SaveElementTagType": 2}
with saved_as("tetrahedra_order2", 3, ("inp", "mesh"), ElementOrder=2, **coarse):
    add_block(3)
with saved_as("triangles_binary", 2, ("vtk",), Binary=1):
    add_block()
with saved_as("no_domain"):
    add_block(domain=False)
with saved_as("serendipity", ElementOrder=2, SecondOrderIncomplete=1):
    add_block(structured=True)
with saved_as("mixed"):
    occ.fragment([(2, occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)], [])
    occ.synchronize()
    model.mesh.setRecombine(2, 1)
with saved_as("unmerged"):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.addRectangle(1, 0, 0, 1, 1)
    occ.synchronize()
with saved_as("tilted_surface"):
    occ.rotate([(2, occ.addRectangle(0, 0, 0, 2, 1))], 0, 0, 0, 1, 0, 0, 0.5)
    occ.synchronize()
with saved_as("ring_order2", ElementOrder=2, MeshSizeMin=0.3, MeshSizeMax=0.3):
    occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    occ.synchronize()
    ((_, well),) = model.getEntitiesInBoundingBox(-1.5, -1.5, -1, 1.5, 1.5, 1, 1)
    model.addPhysicalGroup(1, [well], 1, "well")
    model.addPhysicalGroup(1, [c for _, c in model.getEntities(1) if c != well], 2, "far field")
    model.addPhysicalGroup(2, [1], 1, "rock")
