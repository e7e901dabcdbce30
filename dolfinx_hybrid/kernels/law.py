"""The user's G and R, differentiated, classified, and split into data and state."""

import enum
from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_hybrid.kernels.calling import call_law
from dolfinx_hybrid.kernels.graph import CONDITIONS, Graph, Node, Program, evaluate, in_order
from dolfinx_hybrid.kernels.lowering import Lowering


class Elimination(enum.IntEnum):
    """Which unknowns a cell solves for, and how."""

    COUPLED = 0
    NESTED = 1
    FLUX = 2


class Storage(enum.IntEnum):
    """How R depends on p. The kernel has closed forms for all but the last."""

    NONE = 0
    AFFINE = 1
    ROOT = 2  # like sqrt|p| on either side of zero, as for gas
    GENERAL = 3


class Law:
    """G, R and the mobility as scalar graphs.

    Attributes:
        G, dG_du, dG_dp, R, dR_dp, k, dk_dp: The graphs; `dG_du` is flat, by rows. k is the
            mobility. One that is free of p is taken into G, and k is then 1.
        mobility_floor: If there is a mobility, a parameter that is added to it. It is zero unless
            `solvers/continuation.py` raises it.
        parameters: The largest subexpressions that are free of u and p. They are evaluated
            before a solve, and are the kernel's only input from the law.
    """

    def __init__(
        self,
        domain: ufl.Mesh,
        G: Callable[[Any, Any], Any],
        R: Callable[[Any], Any] | None,
        mobility: Callable[[Any], Any] | None = None,
    ) -> None:
        if not callable(G) or isinstance(G, Expr):
            raise TypeError("G must be a callable, such as `lambda u, p: u / permeability`.")
        if R is not None and (not callable(R) or isinstance(R, Expr)):
            raise TypeError("R must be None or a callable, such as `lambda p: storage * p`.")
        if mobility is not None and (not callable(mobility) or isinstance(mobility, Expr)):
            raise TypeError("mobility must be None or a callable, such as `soil.mobility`.")
        self.dim = domain.geometric_dimension
        # Not of degree 0, or UFL would drop a gradient of them, which must be refused.
        cell = domain.ufl_cell().cellname
        u, p = (
            ufl.Coefficient(ufl.FunctionSpace(domain, basix.ufl.element("P", cell, 2, shape=shape)))
            for shape in ((self.dim,), ())
        )
        graph = Graph()
        lower = Lowering(graph, {u: "u", p: "p"})
        u, p = ufl.variable(u), ufl.variable(p)
        k = ufl.as_ufl(1.0) if mobility is None else call_law(mobility, "mobility(p)", (), p)
        self.has_mobility = "p" in lower(k)[0].uses
        is_in_G = mobility is not None and not self.has_mobility
        resistance = call_law(G, "G(u, p)", (self.dim,), u / k if is_in_G else u, p)
        storage = ufl.zero() if R is None else call_law(R, "R(p)", (), p)

        self._G = G
        self._u, (self._p,) = lower(u), lower(p)
        self.G, (self.R,) = lower(resistance), lower(storage)
        self.dG_du = lower(ufl.diff(resistance, u))
        self.dG_dp = lower(ufl.diff(resistance, p))
        (self.dR_dp,) = lower(ufl.diff(storage, p))
        self.k, self.dk_dp = graph.number(1), graph.number(0)
        if self.has_mobility:
            floor = fem.Constant(domain, 0.0)
            (self.k,), (self.dk_dp,) = lower(k + floor), lower(ufl.diff(k, p))
            (self.mobility_floor,) = lower(floor)

        roots = [*self.G, *self.dG_du, *self.dG_dp, self.R, self.dR_dp, self.k, self.dk_dp]
        nodes = in_order(roots, lambda node: not node.uses)
        self.parameters = [node for node in nodes if not node.uses and not _is_printed(node)]
        self._programs: dict[tuple[Node, ...], Program] = {}
        self.depends_on_p = any("p" in node.uses for node in self.G)
        self.resistance_depends_on_p = any("p" in node.uses for node in self.dG_du)
        self.is_symmetric = self._has_symmetric_form(nodes)
        self.has_storage = "p" in self.R.uses
        self.storage = self._classify_storage()
        self.bends_with_u = not _is_affine(self.G, self.dG_du, {"u"})
        self.relaxes_by_one_step = (  # see take_one_step in template/newton.h
            self.resistance_depends_on_p
            and self.storage in (Storage.AFFINE, Storage.GENERAL)
            and self.has_storage
            and not self.bends_with_u
        )
        self.has_linear_G = not (self.depends_on_p or self.bends_with_u)
        self.flux_depends_on_p = self.depends_on_p or self.has_mobility
        self.is_linear = (
            self.has_linear_G and self.storage <= Storage.AFFINE and not self.has_mobility
        )

    def force_at_rest(self, p: Expr) -> Expr:
        """G without flow, as UFL. It is `-grad p` in a fluid at rest, and mostly a plain zero."""
        try:
            return call_law(self._G, "G(u, p)", (self.dim,), ufl.zero(self.dim), p)
        except (ArithmeticError, ValueError):  # G is 0 / 0 there, but it is odd but for the force
            tiny = ufl.as_vector([1e-60] * self.dim)
            return (self._G(tiny, p) + self._G(-tiny, p)) / 2

    def _has_symmetric_form(self, nodes: list[Node]) -> bool:
        """Whether dG/du is symmetric for random data, on random branches, and so for all."""
        rng = np.random.default_rng(0)
        known: dict[Node, Any] = {}
        known |= {
            node: rng.uniform(0.1, 0.5, 256) for node in [*self.parameters, *self._u, self._p]
        }
        known |= {node: rng.uniform(0.1, 0.5, 256) for node in nodes if node.op == "column"}
        known |= {node: rng.random(256) < 0.5 for node in nodes if node.op in CONDITIONS}
        entries = np.broadcast_arrays(*evaluate(self.dG_du, known), known[self._p])[:-1]
        matrices = np.reshape(entries, (self.dim, self.dim, -1))
        switches = any(node.op in ("min", "max") and node.uses for node in in_order(self.dG_du))
        return not switches and np.allclose(matrices, matrices.swapaxes(0, 1), rtol=1e-12, atol=0)

    def _classify_storage(self) -> Storage:
        if self.R.is_number(0):
            return Storage.NONE
        if _is_affine([self.R], [self.dR_dp], {"p"}):
            return Storage.AFFINE
        return Storage.ROOT if _homogeneity(self.R) == 0.5 else Storage.GENERAL

    def _at(self, roots: list[Node], u: Any, p: Any, parameters: Mapping[Node, Any]) -> list[Any]:
        if (key := tuple(roots)) not in self._programs:
            self._programs[key] = Program(roots, {*self.parameters, *self._u, self._p})
        return self._programs[key](
            {**parameters, **dict(zip(self._u, u, strict=False)), self._p: p}
        )

    def with_slope_in_p(self, u: Any, p: Any, parameters: Mapping[Node, Any]) -> list[Any]:
        """The components of G, and then those of dG/dp."""
        return self._at([*self.G, *self.dG_dp], u, p, parameters)

    def linearised(self, u: Any, p: Any, parameters: Mapping[Node, Any]) -> tuple[list[Any], ...]:
        """The components of G, of dG/du by rows, and of dG/dp, for the components of u."""
        values = self._at([*self.G, *self.dG_du, *self.dG_dp], u, p, parameters)
        return values[: self.dim], values[self.dim : -self.dim], values[-self.dim :]

    def resistance(self, speed: float, p: Any, parameters: Mapping[Node, Any]) -> Any:
        """The mean diagonal entry of dG/du for a flow at this speed."""
        oblique = np.arange(2.0, self.dim + 2)
        u = speed * oblique / np.linalg.norm(oblique)
        with np.errstate(all="ignore"):
            return sum(self._at(self.dG_du[:: self.dim + 1], u, p, parameters)) / self.dim

    def body_force(self, p: Any, parameters: Mapping[Node, Any]) -> Any:
        """The size of G at rest."""
        force: Any = np.float64(np.nan)
        for tiny in (0.0, 1e-140, 1e-60):  # G may be 0 / 0 at rest, and its squares may underflow
            if np.isnan(force).any():
                u = np.full(self.dim, tiny)
                forward, back = (self._at(self.G, sign * u, p, parameters) for sign in (1, -1))
                with np.errstate(all="ignore"):
                    force = sum(np.abs(a + b) for a, b in zip(forward, back, strict=True)) / 2
        return force

    def at_rest(self, p: Any, parameters: Mapping[Node, Any]) -> list[Any]:
        """The components of G at rest, which are minus the body force's."""
        u = np.full(self.dim, 1e-140)  # G may be 0 / 0 at rest
        forward, back = (self._at(self.G, sign * u, p, parameters) for sign in (1, -1))
        with np.errstate(all="ignore"):
            return [(a + b) / 2 for a, b in zip(forward, back, strict=True)]

    def mobility(self, p: Any, parameters: Mapping[Node, Any]) -> Any:
        """k(p)."""
        return self._at([self.k], (), p, parameters)[0]

    def stored(self, p: Any, parameters: Mapping[Node, Any]) -> Any:
        """R(p), or the mean of its two limits where it is 0 / 0."""
        (value,) = self._at([self.R], (), p, parameters)
        if not np.isnan(value).any():
            return value
        above, below = (
            self._at([self.R], (), p + tiny, parameters)[0] for tiny in (1e-280, -1e-280)
        )
        with np.errstate(all="ignore"):
            return np.where(np.isnan(value), (above + below) / 2, value)

    def storage_slope(self, p: Any, parameters: Mapping[Node, Any]) -> Any:
        """R'(p), which may be infinite or NaN at a singular point."""
        return self._at([self.dR_dp], (), p, parameters)[0]


def _is_printed(node: Node) -> bool:
    """Whether a literal goes into the source. The others are input, so laws can share a kernel."""
    return node.op == "number" and abs(node.value) <= 4 and (2 * node.value).is_integer()


def _is_affine(values: list[Node], derivatives: list[Node], unknown: set[str]) -> bool:
    jumps = any(node.op in CONDITIONS and node.uses & unknown for node in in_order(values))
    return not jumps and not any(node.uses & unknown for node in derivatives)


def _homogeneity(root: Node) -> float | None:
    """The d with root(s p) = s^d root(p) for all s > 0, if the graph's form shows that."""
    degree: dict[Node, float] = {}
    for node in in_order([root], lambda node: not node.uses):
        if not node.uses or node.op == "p":
            degree[node] = float(node.op == "p")
            continue
        of = [degree[arg] for arg in node.args]
        compared = node.args[1:] if node.op == "select" else node.args
        shared = {degree[arg] for arg in compared if not arg.is_number(0)}
        if node.op in ("mul", "div"):
            degree[node] = of[0] + (of[1] if node.op == "mul" else -of[1])
        elif node.op == "sqrt":
            degree[node] = of[0] / 2
        elif node.op == "pow" and node.args[1].op == "number":
            degree[node] = of[0] * node.args[1].value
        elif node.op in ("add", "abs", "min", "max", "select") and len(shared) == 1:
            degree[node] = shared.pop()
        elif node.op in CONDITIONS and len(shared) == 1:
            degree[node] = 0
        else:
            return None
    return degree[root]
