"""Compares gradients with differences of the functional, which need the forward solver alone."""

import numpy as np
import ufl
from common import COMM
from dolfinx import fem

RTOL = 1e-13


def constants(msh, *values):
    return [fem.Constant(msh, np.array(value, dtype=float)) for value in values]


def field(msh, element, values):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(values)
    return function


def bumps(x):
    return 1 + 0.3 * np.sin(3 * x[0] + 1) * np.cos(2 * x[1] + x[2]) + 0.2 * x[0] * x[1]


def values_of(control):
    return control.x.array if isinstance(control, fem.Function) else control.value


def value(functional, solution, problem=None):
    if isinstance(functional, list):
        return sum(value(term, solution, problem) for term in functional)
    if not isinstance(functional, ufl.Form):
        return functional(solution)
    has_submesh = len(ufl.domain.extract_domains(functional)) > 1
    maps = [problem.spaces.entity_map] if has_submesh else None
    return COMM.allreduce(fem.assemble_scalar(fem.form(functional, entity_maps=maps)))


def along_a_direction(control, derivative, seed=0):
    """A random change, as large as the control, and the derivative along it."""
    values = values_of(control)
    size = COMM.allreduce(np.abs(values).max(initial=0), op=max) or 1.0
    if isinstance(control, fem.Constant):
        direction = size * np.random.default_rng(seed).uniform(0.5, 1, values.shape)
        return direction, float(np.sum(direction * derivative))
    change = fem.Function(control.function_space)
    change.x.array[:] = size * np.random.default_rng([seed, COMM.rank]).uniform(
        -0.3, 1, len(values)
    )
    change.x.scatter_forward()
    owned = slice(change.x.index_map.size_local * change.x.block_size)
    return change.x.array.copy(), COMM.allreduce(change.x.array[owned] @ derivative.x.array[owned])


def moved(evaluate, control, change):
    values = values_of(control)
    kept = values.copy()
    values += change
    try:
        return evaluate()
    finally:
        values[...] = kept


def check(evaluate, controls, derivatives, step=1e-4, rtol=1e-6):
    """Central differences agree, and the remainder of Taylor's series falls with rate 2."""
    here = evaluate()
    for index, (control, derivative) in enumerate(zip(controls, derivatives, strict=True)):
        direction, slope = along_a_direction(control, derivative)
        ahead, behind, further = (
            moved(evaluate, control, h * step * direction) for h in (1, -1, 2)
        )
        assert slope != 0, index
        assert abs((ahead - behind) / (2 * step * slope) - 1) < rtol, (index, slope, ahead - behind)
        near, far = abs(ahead - here - step * slope), abs(further - here - 2 * step * slope)
        is_affine = near < 0.1 * rtol * step * abs(slope) + 1e-11 * abs(here)
        assert is_affine or abs(np.log2(far / near) - 2) < 0.1, (index, near, far)


def check_problem(problem, make_functional, controls, **options):
    functional = make_functional(problem.solve())
    derivatives = problem.gradient(functional, controls)
    check(lambda: value(functional, problem.solve(), problem), controls, derivatives, **options)
    return derivatives
