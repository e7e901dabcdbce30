"""Gas flow in time, as the user sees it."""

from collections.abc import Iterable
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.gas.bounds import Bounds
from dolfinx_hybrid.gas.equations import GasEquations
from dolfinx_hybrid.gas.fluid import ideal_fluid, resistance, storage
from dolfinx_hybrid.gas.initial_gradient import GasInitialGradient
from dolfinx_hybrid.gas.inputs import as_ufl
from dolfinx_hybrid.gas.materials import RULES, IdealGas, Rock
from dolfinx_hybrid.gas.real import RealGas
from dolfinx_hybrid.transient import Transient
from dolfinx_hybrid.transient.scheme import Attempt

_RANKS = {"permeability": (0, 1, 2), "forchheimer": (0, 1, 2), "gravity": (1,)}


class GasFlow(Transient):
    """A gas in porous rock, in SI units. Construction and all methods are collective.

    On a 2D mesh, masses and rates are per metre, unless a `thickness` is given. After any error
    the flow is still in its last accepted state.

    Args:
        mesh: Any that `HybridProblem` takes, in m.
        gas: The gas.
        rock: The rock.
        initial_pressure: Absolute, in Pa: a number, Constant, Function or UFL expression.
        bcs: `PressureBC` in Pa, `FluxBC` in kg/(m^2 s) and `RateBC` or `Well` in kg/s, outflow
            positive.
        source: The gas added, in kg/(m^3 s).
        gravity: The acceleration, such as `(0, 0, -9.81)`.
        time: The time at the start, in s. If it is a Constant, the flow keeps it at the time that
            is being solved for, so that data may be expressions of it.
        rtol: As for `HybridProblem`. It bounds the ledger's defect.
        **options: For `HybridProblem`, such as `preconditioner` and `petsc_options`.

    Attributes:
        mesh: The mesh.
        pressure: In Pa, and never negative. Updated in place, and only for reading.
        mass_flux: In kg/(m^2 s), times any thickness. It is the same Function as `flux`.
    """

    _equations: GasEquations

    def __init__(
        self,
        mesh: Mesh,
        gas: IdealGas | RealGas,
        rock: Rock,
        *,
        initial_pressure: Any,
        bcs: Iterable[Condition] = (),
        source: Any = None,
        gravity: Any = None,
        time: float | fem.Constant = 0.0,
        rtol: float = 1e-10,
        **options: Any,
    ) -> None:
        for name, value, kinds in (
            ("mesh", mesh, (Mesh,)),
            ("gas", gas, (IdealGas, RealGas)),
            ("rock", rock, (Rock,)),
        ):
            if not isinstance(value, kinds):
                wanted = " or ".join(kind.__name__ for kind in kinds)
                raise TypeError(f"{name} must be a {wanted}, not a {type(value).__name__}.")
        given = {"source": 0 if source is None else source, "initial_pressure": initial_pressure}
        given |= vars(rock) | ({} if gravity is None else {"gravity": gravity})
        given |= vars(gas) if isinstance(gas, IdealGas) else {}
        inputs = {
            name: as_ufl(name, value, RULES[name], mesh, _RANKS.get(name, (0,)))
            for name, value in given.items()
        }
        start = inputs.pop("initial_pressure")
        fluid = ideal_fluid(inputs) if isinstance(gas, IdealGas) else gas.fluid()
        reference = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        self._gas = fluid, inputs, reference
        super().__init__(
            mesh,
            resistance(fluid, inputs),
            storage(fluid, inputs, reference),
            inputs["source"],
            initial_pressure=start,
            bcs=bcs,
            time=time,
            **{"rtol": rtol, "petsc_options_prefix": "gas_"} | options,
        )
        self.mass_flux: fem.Function = self.flux
        self.mass_flux.name = "mass_flux"
        self._bounds = Bounds(self._equations, self.mass_flux)

    def _create_equations(self, *arguments: Any) -> GasEquations:
        return GasEquations(*self._gas, *arguments)

    def _create_initial_gradient(self) -> GasInitialGradient:
        return GasInitialGradient(self._equations, self._initial[1], self._gas[1])

    def _check_step(self, attempt: Attempt, tolerance: float | None, is_stop: bool) -> None:
        self._bounds.check(attempt, self._snapshot, tolerance, is_stop)
