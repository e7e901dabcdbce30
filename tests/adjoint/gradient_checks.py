"""Compares gradients with differences of the functional, which need the forward solver alone."""

import numpy as np
import pytest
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


def check_along(evaluate, here, controls, directions, slope, step=1e-4, rtol=1e-6):
    """Central differences agree, and the remainder of Taylor's series falls with rate 2."""
    kept, results = [values_of(control).copy() for control in controls], []
    for h in (step, -step, 2 * step, 0):
        for control, values, direction in zip(controls, kept, directions, strict=True):
            values_of(control)[...] = values + h * direction
        results.append(evaluate() if h else here)
    ahead, behind, further, _ = results
    assert (ahead - behind) / (2 * step) == pytest.approx(slope, rel=rtol, abs=0)
    near, far = abs(ahead - here - step * slope), abs(further - here - 2 * step * slope)
    is_affine = near < 0.1 * rtol * step * abs(slope) + 1e-11 * abs(here)
    assert is_affine or np.log2(far / near) == pytest.approx(2, abs=0.1)


def check_each(evaluate, controls, derivatives):
    here = evaluate()
    for index, (control, derivative) in enumerate(zip(controls, derivatives, strict=True)):
        direction, slope = along_a_direction(control, derivative)
        print("Control", index)
        assert slope != 0
        check_along(evaluate, here, [control], [direction], slope)


def check_together(evaluate, here, controls, derivatives):
    """For dear functionals. All controls move at once, each so that its share shows."""
    directions, slopes = zip(*map(along_a_direction, controls, derivatives), strict=True)
    scales = np.sign(slopes) * np.sqrt(np.min(np.abs(slopes)) / np.abs(slopes))
    assert min(scales * slopes) > 1e-3 * (scales @ slopes)
    directions = [scale * direction for scale, direction in zip(scales, directions, strict=True)]
    check_along(evaluate, here, controls, directions, scales @ slopes)


def check_problem(problem, make_functional, controls):
    functional = make_functional(problem.solve())
    derivatives = problem.gradient(functional, controls)
    check_each(lambda: value(functional, problem.solve(), problem), controls, derivatives)
