"""States a case as a user would: a `HybridProblem`, a `Transient` or a `GasFlow`, in SI units."""

import functools

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from drawn_meshes import Domain, random_rotation

import dolfinx_hybrid as dh

GAS_VISCOSITY, MOLAR_MASS, TEMPERATURE, POROSITY = 2e-5, 0.016, 350.0, 0.2
RAIN = dh.laws.table(np.arange(13) / 12, [0, 0, 0, 0, 0, 9, 0, 0, 0, 0, 3, 0, 0])
# Factors of the source, of the share of the duration that has passed. Each has the mean one, and is
# zero at the stops, which lie at thirds of the duration.
FORCINGS = {
    "table": RAIN,
    "wave": lambda share: 1 - ufl.cos(6 * np.pi * share),
    "pulse": lambda share: ufl.conditional(ufl.And(share > 0.41, share < 0.45), 25, 0),
}


@functools.cache
def methane():
    return dh.gas.RealGas("Methane", TEMPERATURE)


def values_of(control):
    return control.x.array if isinstance(control, fem.Function) else control.value


class Model:
    """One way to state a case. All ways must give the same answer, but for the last two.

    Args:
        case: The case.
        comm: The ranks.
        units: Factors on the lengths, the pressures and the speeds.
        is_moved, is_shuffled: As for `Domain`.
        is_reversed: Whether the conditions are passed in reverse order.
        at_rest: Whether all that drives a flow is left out.
        is_forced: Whether there is a source that varies in time.
        **options: For the problem.

    Attributes:
        problem: The problem or the flow.
        controls: Pairs of a Constant or Function, and the size of a change in it. A problem stays
            well posed if these grow by that much.
        more_controls: Likewise, for small changes only.
        rate, time: Typical of the flow.
    """

    def __init__(
        self,
        case,
        comm=MPI.COMM_WORLD,
        units=(1, 1, 1),
        is_moved=False,
        is_shuffled=False,
        is_reversed=False,
        at_rest=False,
        is_forced=False,
        **options,
    ):
        self.case, self.comm, self.drive = case, comm, 0.0 if at_rest else 1.0
        self._is_forced, self._has_source = is_forced, is_forced or case.has_source
        self.domain = Domain(case, comm, case.length * units[0], is_moved, is_shuffled)
        self.controls, self.more_controls = [], []
        self._set_sizes(*units)
        self._set_fields()
        self.bcs = [self._condition(i, kind) for i, kind in enumerate(case.sides) if kind]
        self.bcs += [self._well()] if case.well else []
        self.wells = [bc for bc in self.bcs if isinstance(bc, dh.RateBC | dh.Well)]
        options |= {"bcs": self.bcs[:: -1 if is_reversed else 1], "degree": case.degree}
        options["thickness"], f = self._thickness(), self._source(options)
        start = self.domain.constant(2 * self._dryness * self.drop)
        if case.kind != "steady":
            self.more_controls.append((start, self.drop))
            options["initial_pressure"] = self._still + start
        self.storage = None
        self.problem = (self._gas_flow if case.kind == "gas" else self._liquid)(f, options)
        self.gauges = self.domain.place(self.domain.centres[:: max(1, len(self._depths) // 60)])

    def _set_sizes(self, lengths, pressures, speeds):
        case, box = self.case, self.domain.box
        pressures, length = 1 if case.kind == "gas" else pressures, box[0]
        self.pressure, self.drop = case.pressure * pressures, case.drop * pressures
        if case.kind == "gas":
            self._density = self.pressure * MOLAR_MASS / (8.31446261815324 * TEMPERATURE)
            if case.gas == "real":
                self._density = float(methane().density(self.pressure))
            self._permeability = case.permeability * lengths * speeds
            self._speed = self._density * self._permeability / GAS_VISCOSITY * self.drop / length
            self.time = POROSITY * GAS_VISCOSITY * length**2 / (self._permeability * self.pressure)
        else:
            self._speed = speeds * case.permeability / 1e-3 * case.drop / case.length
            self._permeability = self._speed * length / self.drop
            self.time = 1e-3 * length / self._speed
        self.duration = case.duration * self.time
        self._depth = 0.1 * length if case.thickness else 1.0
        self._areas = (np.prod(box) / box * self._depth).repeat(2)
        self.rate = self._speed * self._areas[0]
        self._weight = case.gravity * self.drop / box[-1] * (0.2 if case.kind == "gas" else 1)
        self._dryness = -self.drive * case.has_mobility

    def _set_fields(self):
        case, domain, rng, dim = self.case, self.domain, self.case.random(3), self.case.dim
        count, constant = len(domain.centres), domain.constant
        shares = rng.random(count)
        if case.is_large and case.seed % 2:  # blocks of either extreme, in place of noise
            blocks = np.floor(domain.centres * 6).astype(int)
            shares = rng.integers(0, 2, (6,) * dim)[tuple(blocks.T)]
        self.decades = (shares - 0.5 * case.is_centred) * case.contrast
        axes, self._depths = random_rotation(rng, dim), self._depth * rng.uniform(0.5, 2, count)
        self._sources = 0.3 * self._speed / domain.box[0] * rng.uniform(0, 1, count)
        self._sources *= self.drive * self._has_source
        k = self._permeability * 10**self.decades
        if case.anisotropy or case.is_skew:
            tensor = axes @ np.diag(np.geomspace(1, case.anisotropy or 1, dim)) @ axes.T
            tensor += case.is_skew * 0.5 * (np.eye(dim, k=1) - np.eye(dim, k=-1))
            tensor = domain.rotation @ tensor @ domain.rotation.T
            k = k[:, None, None] * (tensor if case.is_skew else (tensor + tensor.T) / 2)
        self._k = domain.field(k)
        self.controls.append(
            (self._k, domain.field((k.T * rng.normal(size=count)).T).x.array.copy())
        )
        inertia = case.forchheimer_number * self.drop / (domain.box[0] * self._speed**2)
        inertia *= self._density if case.kind == "gas" else 1
        self._beta = domain.field(inertia * 10 ** (-1.5 * self.decades))
        if case.G == "forchheimer":
            self.controls.append((self._beta, self._beta.x.array.copy()))
        self._x = ufl.SpatialCoordinate(domain.mesh) - constant(domain.origin)
        self._up, self._level, self._unit = (
            domain.rotation[:, -1],
            constant(self.pressure),
            constant(self.drop),
        )
        depth = constant(domain.box[-1]) - ufl.dot(constant(self._up), self._x)
        self._head = constant(self._weight) * depth if case.gravity else 0
        self._still = self._level + self._head

    def _control(self, value, size=None):
        constant = self.domain.constant(value)
        self.controls.append((constant, abs(value) if size is None else size))
        return constant

    def _slight_control(self, value):
        datum = value if isinstance(value, fem.Function) else self.domain.constant(value)
        self.more_controls.append((datum, values_of(datum).copy()))
        return datum

    def _thickness(self):
        if self.case.thickness == "cells":
            return self._slight_control(self.domain.field(self._depths))
        if self.case.thickness == "axi":
            return ufl.dot(self.domain.constant(0.1 * self.domain.rotation[:, 0]), self._x)
        return None

    def _source(self, options):
        if not self._has_source:
            return None
        f, constant = self._slight_control(self.domain.field(self._sources)), self.domain.constant
        if self._is_forced:
            options["time"] = constant(0.0)
            f *= FORCINGS[self.case.forcing](options["time"] / constant(self.duration))
        return f

    def _condition(self, side, kind):
        case, control, drop, facets = self.case, self._control, self.drop, self.domain.side(side)
        first, second = self.drive * case.values[side]
        rate = 0.3 * self.rate * (-abs(first) if case.has_mobility else first)
        flux = rate / self._areas[side]
        head = {"offset": self._head} if case.gravity and case.kind != "gas" else {}
        if kind == "flux":
            return dh.FluxBC(control(flux), facets)
        if kind == "rate":
            return dh.RateBC(control(rate), facets, **head)
        if kind == "limit":
            limit = control(self.pressure - np.sign(rate) * drop * abs(second), drop)
            return dh.RateBC(control(5 * rate, abs(rate)), facets, limit=limit, **head)
        if kind == "seepage":
            ponding = self._still + control(drop * second / 2, drop)
            return dh.SeepageBC(ponding, facets, flux=control(-abs(flux)))
        outside = self._still + control(drop * (first + self._dryness), drop)
        if kind == "pressure":
            return dh.PressureBC(outside, facets)
        leakage = control(self._speed * 10**second)

        def outflux(p):
            excess = (p - outside) / self._unit
            return leakage * (
                excess if kind == "robin" else ufl.sign(excess) * ufl.sqrt(abs(excess))
            )

        return dh.RobinBC(outflux, facets)

    def _well(self):
        case, (first, second), given = self.case, self.case.values[-1], {}
        ends = case.well_ends[:, : case.dim].copy()
        if case.is_split:
            ends[:, 0] *= 0.2
        if case.dim == 3:
            ends[:, 2] = 1.2, 0.3 * ends[1, 2]
        if case.well != "pressure" or not self.drive:
            given["rate"] = self._control(self.drive * first * self.rate)
        if case.well != "rate" and self.drive:
            pressure = self.pressure - np.sign(first) * self.drop * abs(second)
            given["pressure"] = self._control(pressure, self.drop)
        path = self.domain.place(ends if case.dim == 3 else ends[0])
        radius = self._slight_control(1e-3 * min(self.domain.box / case.counts))
        return dh.Well(path, radius, skin=self._control(case.skin, 1.0), **given)

    def _gas_flow(self, f, options):
        case, control, slight, extras = self.case, self._control, self._slight_control, {}
        if case.gas == "real":
            gas = methane()
        else:
            gas = dh.gas.IdealGas(slight(MOLAR_MASS), slight(GAS_VISCOSITY), slight(TEMPERATURE))
        if case.G == "forchheimer":
            extras["forchheimer"] = self._beta
        if case.has_slip:
            extras["klinkenberg"] = control(1e5)
        if case.is_compressible:
            extras["compressibility"] = control(0.02 / self.pressure)
        rock = dh.gas.Rock(self._k, control(POROSITY), **extras)
        gravity = slight(-self._up * self._weight / self._density) if case.gravity else None
        return dh.gas.GasFlow(self.domain.mesh, gas, rock, source=f, gravity=gravity, **options)

    def _scaled(self, p):
        return (p - self._level) / self._unit

    def _liquid(self, f, options):
        case, constant = self.case, self.domain.constant
        shape = map(self._slight_control if case.has_mobility else constant, case.soil)
        soil = dh.laws.van_genuchten(constant(0.05), constant(0.4), *shape)
        if case.has_mobility:
            options["mobility"] = lambda p: soil.mobility(self._scaled(p))
        R = self._storage(soil) if case.R else None
        kind = dh.HybridProblem if case.kind == "steady" else dh.Transient
        return kind(self.domain.mesh, self._resistance(), R, f, **options)

    def _resistance(self):
        case, darcy, speed = self.case, dh.laws.darcy(self._k), self.domain.constant(self._speed)
        force = self._slight_control(-self._up * self._weight) if case.gravity else None
        curve = dh.laws.table([0, 0.5, 1, 2, 4, 8], [1, 1.1, 1.4, 2, 2.4, 2.5])

        def G(u, p):
            size, drag = ufl.sqrt(ufl.dot(u, u)), darcy(u, p)
            if case.G == "forchheimer":
                drag += self._beta * size * u
            elif case.G == "in_p":
                drag *= 1 + 0.4 * ufl.tanh(self._scaled(p))
            elif case.G == "table":
                drag *= curve(size / speed)
            return drag - force if case.gravity else drag

        return G

    def _storage(self, soil):
        """R in UFL. Also sets `storage`, the same in NumPy and of the scaled pressure."""
        case, cubic = self.case, 1 / (1 + self.case.gravity) ** 2
        size = 1e-3
        if case.kind == "steady":
            size = self.drive * case.uptake * self._speed / self.domain.box[0]

        def shape(scaled, cubic, soil):
            if case.R == "soil":
                return soil.water_content(scaled)
            return scaled + cubic * scaled**3 if case.R == "cubic" else scaled

        numeric_soil = dh.laws.van_genuchten(0.05, 0.4, *case.soil)
        self.storage = lambda scaled: size * shape(scaled, cubic, numeric_soil)
        factor, in_ufl = self._control(size), self.domain.constant(cubic)
        return lambda p: factor * shape(self._scaled(p), in_ufl, soil)

    def integrals(self, p):
        """Those of the storage or R, of its size, and of f, by Basix and NumPy alone."""
        case, domain, msh = self.case, self.domain, self.domain.mesh
        points, weights = basix.make_quadrature(basix.CellType[case.cell], 2 * case.degree)
        owned = slice(msh.topology.index_map(case.dim).size_local)
        shapes, cells = (
            domain.element.basix_element.tabulate(1, points)[..., 0],
            domain.local_cells[owned],
        )
        nodes = msh.geometry.x[msh.geometry.dofmaps[0][owned], : case.dim] - domain.origin
        dx = abs(np.linalg.det(np.einsum("aqn,cnb->cqab", shapes[1:], nodes))) * weights
        if case.thickness == "cells":
            dx *= self._depths[cells, None]
        elif case.thickness == "axi":
            dx *= 0.1 * (shapes[0] @ nodes) @ domain.rotation[:, 0]
        basis = p.function_space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        scaled = (
            p.x.array[p.function_space.dofmap.list[owned]] @ basis.T - self.pressure
        ) / self.drop
        mass = dx * (self.storage(scaled) if self.storage else 0)
        return [
            self.comm.allreduce(v.sum()) for v in (mass, abs(mass), self._sources[cells, None] * dx)
        ]
