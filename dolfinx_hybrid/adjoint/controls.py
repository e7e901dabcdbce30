"""Takes weights on graphs down to the Constants and Functions that are controls."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, extract_coefficients

from dolfinx_hybrid.adjoint.inputs import name_of, values_of
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.conditions.derivatives import Graphs, Weighted
from dolfinx_hybrid.kernels.chain_rule import ChainRule
from dolfinx_hybrid.kernels.graph import Node, in_order
from dolfinx_hybrid.mesh.batches import batches
from dolfinx_hybrid.mesh.boundary import FacetCoefficients
from dolfinx_hybrid.mesh.coefficients import Coefficients, is_cellwise
from dolfinx_hybrid.mesh.exchange import anywhere, reduced


class _Plan(NamedTuple):
    """How to differentiate one `Graphs`.

    Attributes:
        leaves, evaluate: All its data, and their evaluator.
        unknowns: Its leaves u and p.
        controls: For each leaf that holds a control, that control's position.
        bases: For each leaf that varies within cells, its derivative by the cell's coefficients.
    """

    rule: ChainRule
    leaves: list[Node]
    evaluate: Any
    unknowns: list[Node]
    controls: dict[Node, int]
    bases: dict[Node, fem.Expression]


class Derivatives:
    """Sums the derivatives by the controls. All methods are collective, but for `add_here`.

    Attributes:
        controls: Constants and Functions.
        sums: For each, this rank's share, shaped like its values.
    """

    def __init__(self, d: Discretisation, controls: Sequence[Any]) -> None:
        self._discretisation, self.controls = d, list(controls)
        self._plans: dict[Graphs, _Plan | None] = {}
        self.sums: list[np.ndarray] = []
        self.clear()

    def clear(self) -> None:
        """Start the sums anew."""
        self.sums = [np.zeros(values_of(control).shape) for control in self.controls]

    def position(self, datum: Any) -> int | None:
        """The index of the control that this datum is, or is a part of."""
        for index, control in enumerate(self.controls):
            if datum is control:
                return index
        for index, control in enumerate(self.controls):
            if isinstance(datum, fem.Function) and isinstance(control, fem.Function):
                is_shared = np.may_share_memory(datum.x.array, control.x.array)
                if anywhere(self._discretisation.comm, is_shared):
                    return index
        return None

    def used_by(self, graphs: Graphs) -> set[int]:
        """The positions of the controls on which these graphs depend smoothly."""
        if graphs not in self._plans:
            self._plans[graphs] = self._plan(graphs)
        plan = self._plans[graphs]
        return set(plan.controls.values()) if plan else set()

    def _plan(self, graphs: Graphs) -> _Plan | None:
        d, nodes = self._discretisation, in_order(graphs.roots)
        leaves = [node for node in nodes if node.op == "data"]
        positions = {leaf: self.position(_datum(leaf)) for leaf in leaves}
        wanted = {leaf: index for leaf, index in positions.items() if index is not None}
        rule = ChainRule(graphs.roots, wanted)
        if not rule.reached:
            return None
        evaluate: Any
        if graphs.facets is None:
            points = d.tables.points if graphs.points is None else graphs.points
            evaluate = Coefficients(d.grid, leaves, points, d.compiler, "the problem")
        else:
            points = d.tables.all_facet_points
            evaluate = FacetCoefficients(graphs.facets, leaves, d.compiler, "a condition")
        bases = {}
        for leaf in rule.reached:
            source, component = leaf.value
            if not (isinstance(source, fem.Constant) or is_cellwise(source)):
                function = _datum(leaf)
                test = ufl.TestFunction(function.function_space)
                slope = ufl.derivative(source[component] if component else source, function, test)
                bases[leaf] = d.compiler.expression(expand_derivatives(slope), points)
        unknowns = [node for node in nodes if node.uses and not node.args]
        controls = {leaf: wanted[leaf] for leaf in rule.reached}
        return _Plan(rule, leaves, evaluate, unknowns, controls, bases)

    def add(self, weighted: Weighted) -> None:
        """Add the derivative of a weighted sum."""
        if self.used_by(weighted.graphs):
            self.add_here(weighted)

    def add_here(self, weighted: Weighted) -> None:
        """The same for graphs that `used_by` has seen. Not collective."""
        graphs, weights, unknowns, cells = weighted
        if (plan := self._plans[graphs]) is None:
            return
        known = {node: unknowns[node.op] for node in plan.unknowns}
        known |= {node: known[node][node.value] for node in known if node.value is not None}
        if (facets := graphs.facets) is not None:
            count = len(facets.tables.facet_weights)
            cells, choice = facets.cells, facets.sides * count + np.arange(count)[:, None]
            values = plan.evaluate()
        else:
            choice, values = None, plan.evaluate(cells)
        known |= dict(zip(plan.leaves, map(np.asarray, values), strict=True))
        for leaf, slope in plan.rule(weights, known).items():
            total, (source, component) = self.sums[plan.controls[leaf]], leaf.value
            if isinstance(source, fem.Constant):
                total[component] += slope
            elif leaf not in plan.bases:
                dofs = source.function_space.dofmap.list[:, 0].take(cells)
                np.add.at(total.reshape(-1, *source.ufl_shape)[:, *component], dofs, slope)
            elif len(cells):
                basis = plan.bases[leaf].eval(self._discretisation.grid.mesh, cells)
                if choice is not None:
                    basis = np.take_along_axis(basis, choice.T[..., None], axis=1)
                dofmap = _datum(leaf).function_space.dofmap
                dofs = dofmap.bs * dofmap.list[cells, :, None] + np.arange(dofmap.bs)
                np.add.at(total, dofs.ravel(), np.einsum("qc,cqi->ci", slope, basis).ravel())

    def add_in_cells(self, graphs: Graphs, weights: np.ndarray) -> None:
        """Add the derivative of one graph of data, with weights [point, owned cell or more]."""
        grid = self._discretisation.grid
        for part in batches(grid.num_cells, len(weights)) if self.used_by(graphs) else ():
            self.add_here(Weighted(graphs, [weights[:, part]], {}, grid.cells[part]))

    def take_cellwise(self, function: fem.Function) -> np.ndarray:
        """For each padded cell the sum so far of a DG0 control, which then starts anew."""
        total = self.sums[self.position(function)]  # type: ignore[index]
        values = total[function.function_space.dofmap.list[self._discretisation.grid.cells, 0]]
        total[:] = 0
        return values

    def result(self, index: int) -> Any:
        """The whole derivative by a control: a float, an array or a Function."""
        control, total, comm = self.controls[index], self.sums[index], self._discretisation.comm
        if anywhere(comm, ~np.isfinite(total)):
            raise ValueError(
                f"The derivative by controls[{index}] ({name_of(control)}) is NaN or infinite. A "
                "law or the functional has no slope at these values, as sqrt has none at zero."
            )
        if isinstance(control, fem.Constant):
            total = reduced(comm, total)
            return total if total.ndim else float(total)
        derivative = fem.Function(control.function_space, name=f"derivative_by_{control.name}")
        derivative.x.array[:] = total
        derivative.x.scatter_reverse(la.InsertMode.add)
        derivative.x.scatter_forward()
        return derivative


def _datum(leaf: Node) -> Any:
    """The Function that a leaf is, or is a derivative of; else the leaf's own UFL."""
    source = leaf.value[0]
    return next(iter(extract_coefficients(source)), source)
