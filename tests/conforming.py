"""The oracle: conforming RT x DG in plain DOLFINx, with none of the package's code."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import NonlinearProblem


def solve_conforming(msh, G, R=None, f=0.0, pressure=(0.0, ()), flux=(0.0, ()), degree=2, k=1):
    """Returns u and p. `pressure` and `flux` are (value, facets); the other facets are closed.

    `degree` is that of the quadrature, and `k` that of the flux.

    G must have a finite slope at the start, which is a small uniform flow.
    """
    dim, cell = msh.topology.dim - 1, msh.basix_cell()
    elements = [basix.ufl.element("RT", cell, k), basix.ufl.element("DG", cell, k - 1)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    w = fem.Function(W)
    w.x.array[:] = 1e-3 * np.random.default_rng(0).uniform(1, 2, len(w.x.array))
    w.x.scatter_forward()
    (u, p), (v, q), n = ufl.split(w), ufl.TestFunctions(W), ufl.FacetNormal(msh)

    msh.topology.create_connectivity(dim, dim + 1)
    exterior = mesh.exterior_facet_indices(msh.topology)
    kind = np.where(np.isin(exterior, pressure[1]), 1, np.where(np.isin(exterior, flux[1]), 2, 3))
    tags = mesh.meshtags(msh, dim, exterior, kind.astype(np.int32))
    ds = ufl.Measure("ds", msh, subdomain_data=tags, metadata={"quadrature_degree": degree})
    dx = ufl.dx(msh, degree=degree)
    zero = fem.Constant(msh, 0.0)
    storage = zero if R is None else R(p)
    F = (ufl.dot(G(u, p), v) - p * ufl.div(v) + (storage + ufl.div(u) - f) * q) * dx
    F += (zero + pressure[0]) * ufl.dot(v, n) * ds(1)

    # The normal traces of Basix's functions are orthogonal on the reference facet.
    V = W.sub(0).collapse()[0]
    given, squares, ones = (fem.Function(V) for _ in range(3))
    ones.x.array[:] = 1
    test = ufl.dot(ufl.TestFunction(V), n) * ufl.classes.FacetJacobianDeterminant(msh)
    for target, value in ((given, zero + flux[0]), (squares, ufl.dot(ones, n))):
        fem.assemble_vector(target.x.array, fem.form(value * test * ds(2)))
        target.x.scatter_reverse(la.InsertMode.add)
        target.x.scatter_forward()
    given.x.array[:] /= np.where(np.abs(squares.x.array) < 1e-10, 1, squares.x.array)
    dofs = fem.locate_dofs_topological((W.sub(0), V), dim, exterior[kind > 1])

    problem = NonlinearProblem(
        F,
        w,
        bcs=[fem.dirichletbc(given, dofs, W.sub(0))],
        petsc_options_prefix="conforming_",
        petsc_options={
            "snes_rtol": 1e-14,
            "snes_atol": 1e-14,
            "snes_stol": 1e-13,
            "snes_max_it": 100,
            "snes_linesearch_type": "none",
            "snes_error_if_not_converged": True,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 200,
        },
    )
    problem.solve()
    return w.sub(0).collapse(), w.sub(1).collapse()
