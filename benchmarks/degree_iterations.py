"""Newton steps and Krylov iterations of the channel at each degree, for docs/degree.md."""

import problems
from dolfinx import mesh

SIZES = {"triangle": 128, "quadrilateral": 128, "tetrahedron": 12, "hexahedron": 14}


def counts(cell: str, aspect: float, degree: int) -> str:
    """With the unit square or cube flattened along its last axis."""
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    msh = problems.unit_mesh(dim, SIZES[cell], kind)
    msh.geometry.x[:, dim - 1] /= aspect
    problem, _ = problems.channel_problem(msh, degree=degree)
    solution = problem.solve()
    is_direct = problem.solver.ksp.pc.getType() in ("lu", "cholesky")
    return f"{solution.newton_iterations} / {solution.linear_iterations}" + "*" * is_direct


if __name__ == "__main__":
    print("Degree 1, 2 and 3. A star marks a solve that changed to a direct method.")
    for cell in SIZES:
        for aspect in (1, 10, 100):
            found = (counts(cell, aspect, degree) for degree in (1, 2, 3))
            print(f"{cell}, aspect ratio {aspect}:", ", ".join(found), flush=True)
