"""Meshes that other projects made open, and give the flow that they should."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import survey, volume

import dolfinx_hybrid as dh

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(
    "name",
    [
        "ruizbaier_SevenCylindersInASquare",
        "petsc_square_bin_physnames",
        "petsc_square_quad",
        "petsc_gmsh-3d-binary-64",
        "skfem_annulus",
        "skfem_quadratic_tri",
        "skfem_ex28",
    ],
)
def test_uniform_flow(name, data_path):
    """With p = -2 x on the whole boundary, (1 + |u|) u + grad p = 0 has u = (1, 0, 0)."""
    mesh = dh.io.read_mesh(data_path / "meshes" / f"{name}.msh", COMM).mesh
    assert mesh.geometry.dim == mesh.topology.dim
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    condition = dh.PressureBC(-2 * ufl.SpatialCoordinate(mesh)[0], boundary)
    u = dh.HybridProblem(mesh, dh.laws.forchheimer(1.0, 1.0), bcs=[condition]).solve().u
    error = u - ufl.unit_vector(0, mesh.geometry.dim)
    # RT0 holds a uniform flow exactly, except on curved cells.
    tolerance = 1e-6 if mesh.geometry.cmaps[0].degree == 1 else 5e-2
    assert compute_mean(mesh, ufl.dot(error, error)) < tolerance**2


def test_closed_surface(data_path):
    """On a sphere of radius r, z is an eigenfunction of the Laplacian with eigenvalue 2 / r^2."""
    mesh = dh.io.read_mesh(data_path / "meshes" / "petsc_surfacesphere_bin.msh", COMM).mesh
    radius = COMM.allreduce(np.linalg.norm(mesh.geometry.x, axis=1).max(initial=0), MPI.MAX)
    z = ufl.SpatialCoordinate(mesh)[2]
    z -= fem.Constant(mesh, compute_mean(mesh, z))
    p = dh.HybridProblem(mesh, dh.laws.darcy(1.0), f=2 * z / radius**2).solve().p
    assert compute_mean(mesh, p * z) == pytest.approx(compute_mean(mesh, z * z), rel=5e-2)


def test_mixed_cells_are_refused(data_path):
    with pytest.raises(ValueError, match=r"mixes cell types .* Remesh"):
        dh.io.read_mesh(data_path / "meshes" / "skfem_mixedtriquad.msh", COMM)


def count_groups(data):
    tdim = data.mesh.topology.dim
    return {
        name: survey(data.mesh, dim, data[1 + tdim - dim].find(tag))[0]
        for name, (dim, tag) in data.physical_groups.items()
    }


def test_abaqus_and_medit(data_path):
    data = dh.io.read_mesh(data_path / "other_formats" / "sfepy_abaqus_tet.inp", COMM)
    assert count_groups(data) == {"MAT1": 9, "MAT2": 5, "NS1": 6, "NS2": 1}
    mesh = dh.io.read_mesh(data_path / "other_formats" / "sfepy_cylinder.mesh", COMM).mesh
    assert volume(mesh) == pytest.approx(np.pi * 0.02**2 * 0.1, rel=0.04)


def test_exodus_side_sets_cover_the_boundary(data_path):
    data = dh.io.read_mesh(data_path / "other_formats" / "petsc_blockcylinder-50.exo", COMM)
    sides = {"OuterBoundary": 64, "InnerBoundary": 24, "TopBoundary": 14, "BottomBoundary": 14}
    assert count_groups(data) == {"ExtrudedBlock": 56, **sides}
    boundary = dolfinx.mesh.exterior_facet_indices(data.mesh.topology)
    assert COMM.allreduce(np.isin(boundary, data.facet_tags.indices).sum()) == sum(sides.values())
    assert COMM.allreduce(len(boundary)) == sum(sides.values())


def test_opengeosys_boundary(data_path):
    folder = data_path / "other_formats"
    data = dh.io.read_mesh(folder / "ogs_domain.vtu", COMM, facet_path=folder / "ogs_left.vtu")
    facets = data.facet_tags.find(data.physical_groups["ogs_left"].tag)
    assert survey(data.mesh, 1, facets) == (12, 0, 0)


def compute_mean(mesh, integrand):
    total, volume = (
        COMM.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx(mesh, degree=2))))
        for f in (integrand, 1)
    )
    return total / volume
