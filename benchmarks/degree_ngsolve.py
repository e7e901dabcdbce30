"""The problems of `degree_series.py` in NGSolve: hybrid RT, with each Newton Jacobian condensed.

The linear solver is its sparse Cholesky, or CG with BDDC.
"""

import argparse

import basix
import channel
import ngsolve as ng
import numpy as np
from degree_series import resistance, run_series, smooth_solution, start_clock
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

ng.ngsglobals.msg_level = 0
ng.SetNumThreads(1)
X = ng.x, ng.y, ng.z


def cellwise_resistance(msh: ng.Mesh) -> list[ng.GridFunction]:
    """Alpha and beta at the centroids."""
    fields = [ng.GridFunction(ng.L2(msh, order=0)) for _ in range(msh.dim)]
    for field, coordinate in zip(fields, X, strict=False):
        field.Set(coordinate, bonus_intorder=1)
    x = np.array([field.vec.FV().NumPy() for field in fields])
    fields[0].vec.FV().NumPy()[:] = channel.alpha(x, msh.dim)
    fields[1].vec.FV().NumPy()[:] = channel.beta(x, msh.dim, 100)
    return fields[:2]


def solve(args: argparse.Namespace, n: int) -> dict:
    """With a Jacobian derived by hand, which assembles faster, and our quadrature rule."""
    dim, order = args.dim, args.degree - 1
    if dim == 2:
        msh, ends = MakeStructured2DMesh(False, n, n, flip_triangles=True), "left|right"
    else:
        msh, ends = MakeStructured3DMesh(False, n, n, n), "back|front"
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    points, weights = basix.make_quadrature(cell, 2 * args.degree)
    rule = ng.IntegrationRule(list(map(tuple, points)), list(weights))
    dx = ng.dx(intrules={ng.TRIG if dim == 2 else ng.TET: rule})

    stop_clock = start_clock(args)
    pressure, force = 1 - ng.x, ng.CF((0,) * dim)
    if args.problem == "smooth":
        pressure, exact, components = smooth_solution(X, ng)
        alpha, beta, force, ends = 1, 10, ng.CF(components), ".*"
    else:
        alpha, beta = (
            resistance(X, dim, ng) if args.problem == "formula" else cellwise_resistance(msh)
        )
    V = ng.Discontinuous(ng.HDiv(msh, order=order, RT=True))
    Q = ng.L2(msh, order=order, lowest_order_wb=False)
    space = V * Q * ng.FacetFESpace(msh, order=order, dirichlet=ends)
    (u, p, mu), (v, q, lam) = space.TnT()
    old, new, given = (ng.GridFunction(space) for _ in range(3))
    given.components[2].Set(pressure, ng.BND, bonus_intorder=2)
    new.vec.data = given.vec
    u0, normal = old.components[0], ng.specialcf.normal(dim)
    speed = ng.sqrt(u0 * u0 + 1e-30)
    tangent = (alpha + beta * speed) * ng.Id(dim) + beta / speed * ng.OuterProduct(u0, u0)
    a = ng.BilinearForm(space, condense=True, symmetric=True)
    a += -(tangent.Compile() * u) * v * dx + (p * ng.div(v) + ng.div(u) * q) * dx
    a += (-mu * v * normal - lam * u * normal) * ng.dx(element_boundary=True)
    b = ng.LinearForm(-(beta * speed * u0 + force).Compile() * v * dx)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky") if args.linear == "bddc" else None

    # Newton in its new-iterate form: DG(u0) u = DG(u0) u0 - G(u0) + linear terms.
    residual, inverse, steps, change = new.vec.CreateVector(), None, 0, 1.0
    while change**2 >= channel.RTOL:  # the error after a Newton step is about its square
        if (steps := steps + 1) == 50:
            raise SystemExit("Newton did not converge")
        a.Assemble()
        b.Assemble()
        residual.data = b.vec + a.harmonic_extension_trans * b.vec - a.mat * given.vec
        if bddc is not None:
            inverse = ng.CGSolver(a.mat, bddc.mat, tol=1e-3, maxiter=500, printrates=False)
        elif inverse is None:
            inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        else:
            inverse.Update()
        given.vec.data += inverse * residual
        given.components[0].vec[:] = given.components[1].vec[:] = 0
        new.vec.data = given.vec + a.harmonic_extension * given.vec + a.inner_solve * b.vec
        after, before = (w.components[0].vec.FV().NumPy() for w in (new, old))
        change = np.linalg.norm(after - before) / np.linalg.norm(after)
        old.vec.data = new.vec
    seconds = stop_clock()
    if args.problem == "smooth":
        figure = ng.Integrate((u0 - ng.CF(exact)) * (u0 - ng.CF(exact)), msh, order=10) ** 0.5
    else:
        figure = ng.Integrate(u0[0], msh)
    return {"seconds": seconds, "steps": steps, "figure": figure}


if __name__ == "__main__":
    run_series(solve, ("cholesky", "bddc"))
