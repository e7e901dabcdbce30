"""What a solve returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.storage import stored
from dolfinx_hybrid.condensation.system import Linearisation, System
from dolfinx_hybrid.conditions.base import Role, Sinks
from dolfinx_hybrid.kernels.kernel import RESIDUAL
from dolfinx_hybrid.mesh.exchange import reduced


@dataclass(frozen=True)
class Result:
    """A solution. Arrays over the conditions follow `bcs`, and are the same on all ranks.

    Attributes:
        data: As solved for: with an imbalance projected out, and the loads of the last controls.
        outflows: What each condition takes out. Where it prescribes that, the cells' fluxes agree
            with it to rtol only.
        gross_flow: The sum of the sizes of the flows through all their facets and perforations.
        well_pressures: The shared unknown of each condition that has one, and else NaN.
        margins: For a well with a limit, a flow that is positive while the well keeps its rate and
            passes zero as it changes control. Else NaN.
        sinks: The flow out of each of `Numbering.link_cells` into its well.
        system: The equations, if a solve gave this result.
        evaluated: If `conservation.py` has moved the state, the result before that. The adjoint
            needs the very state at which the cells and the perforations were solved.
    """

    state: State
    data: Data
    outflows: np.ndarray
    gross_flow: float
    well_pressures: np.ndarray
    margins: np.ndarray
    sinks: Sinks
    newton_iterations: int = 0
    linear_iterations: int = 0
    system: System | None = field(default=None, repr=False)
    evaluated: "Result | None" = field(default=None, repr=False)

    @classmethod
    def of_state(
        cls,
        d: Discretisation,
        data: Data,
        state: State,
        sinks: Sinks | None = None,
        residual: np.ndarray | None = None,
    ) -> "Result":
        """The totals of any state, such as an initial or a restored one. Collective."""
        numbering, table = d.numbering, np.zeros((len(d.bcs), 4))
        sinks = sinks or sinks_in_cells(d, np.zeros(len(numbering.link_cells)))
        fluxes = _with_bypass(d, state, sinks)
        ends = np.cumsum([len(place.cells) for place in d.places], dtype=int)
        for place, claim, end in zip(d.places, numbering.claims, ends, strict=True):
            by_facet = fluxes[place.columns, place.facets.cells[:, None]].sum(axis=1)
            flows, dofs = (
                np.append(by_facet, sinks.rates[end - len(place.cells) : end]),
                place.owned_unknown,
            )
            pressure = (state.high[dofs] + state.low[dofs]).sum()
            table[place.index] = flows.sum(), np.abs(flows).sum(), pressure, len(dofs)
            if residual is not None:
                if claim.role == Role.FREE:
                    dofs = numbering.facet_dofs[claim.facets]
                    dofs = dofs[(dofs >= 0) & (dofs < numbering.num_owned)]
                table[place.index, 0] += residual[dofs].sum()
        outflows, gross, pressures, is_well = reduced(d.comm, table).T
        pressures, margins = np.where(is_well, pressures, np.nan), np.full(len(d.bcs), np.nan)
        return cls(state, data, outflows, float(gross.sum()), pressures, margins, sinks)

    def fluxes(self, d: Discretisation) -> np.ndarray:
        """[flux, padded cell], the outward fluxes with all that flows to the wells."""
        return _with_bypass(d, self.state, self.sinks)

    def supply(self, d: Discretisation) -> np.ndarray:
        """What should leave each padded cell through its facets: `int f - int R`, less sinks."""
        net = (self.data.source - stored(d.law, self.data, self.state.pressures)).sum(axis=0)
        return net - np.bincount(d.numbering.link_cells, self.sinks.rates, len(net))


def sinks_in_cells(d: Discretisation, rates: np.ndarray) -> Sinks:
    """For a state whose own fluxes carry these rates."""
    return Sinks(rates, np.zeros((len(rates), d.tables.num_multipliers)))


def _with_bypass(d: Discretisation, state: State, sinks: Sinks) -> np.ndarray:
    if not sinks.bypass.any():
        return state.fluxes
    fluxes = state.fluxes.copy()
    inflows = sinks.rates[:, None] * sinks.bypass[:, : len(fluxes)]
    np.subtract.at(fluxes.T, d.numbering.link_cells, inflows)
    return fluxes


def summarise(system: System, state: State, last: Linearisation, margins: np.ndarray) -> Result:
    """The result of a solve, from its last linearisation and the limits' margins. Collective."""
    d, data = system.discretisation, system.data
    residual = last.sums[:, RESIDUAL].copy()
    for term, values in zip(d.terms, data.conditions, strict=True):
        if term.fixes_level:  # report the cells' fluxes: a steep law's value has more round-off
            residual[values.slots] = 0
    result = Result.of_state(d, data, state, last.sinks, residual)
    by_condition = result.margins
    if any(term.has_limits for term in d.terms):
        table = np.zeros((len(d.bcs), 2))
        can_switch = np.isfinite(data.limits.outflow) & (data.limits.outflow != data.limits.beyond)
        for index, slot in d.numbering.wells.items():
            if (found := can_switch & (data.limits.dofs == slot)).any():
                table[index] = margins[found][0], 1
        values, is_known = reduced(d.comm, table).T
        by_condition = np.where(is_known, values, np.nan)
    if d.numbering.with_cells:  # a cell's mass balance is then only as good as rtol: make it exact
        excess = result.fluxes(d).sum(axis=0) - result.supply(d)
        fluxes = state.fluxes - excess / len(state.fluxes)
        state = replace(state, cells=np.vstack([fluxes, state.pressures]))
    return replace(result, state=state, margins=by_condition, system=system)
