"""Reads the wells' data for one solve, and refuses a bore that does not fit its cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.conditions.well import anisotropy, head, radial
from dolfinx_hybrid.conditions.well.bypass import bypass_offsets, bypass_shares, darcy_cells
from dolfinx_hybrid.conditions.well.layers import Layers, Rock
from dolfinx_hybrid.conditions.well.perforations import Perforations, chosen
from dolfinx_hybrid.conditions.well.radius import Calibration, calibrate
from dolfinx_hybrid.conditions.well.sliding import free_to_slide, slid_shares
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.mesh.geometry import nodes

_NOTICEABLE_SKIN = 0.25  # about 3 % of a usual drawdown
_FARTHEST = 100.0  # times the outline of a cell
_PER_OCTAVE = 32
_MOST_STRETCH = 1e7  # beyond this aspect ratio, a cell's matrix is singular in double precision
_COLLAPSED = 2e-3  # an equivalent radius over the cell's outline, which is 0.1 on rectangles


class Shape(NamedTuple):
    """What the quadrature of the drop is made from, for every perforation.

    Attributes:
        contrast: The cell's permeability over the mean in its well's patch, if that is in a slab.
    """

    log_stretch: np.ndarray
    calibration: Calibration
    radius: np.ndarray
    skin: np.ndarray
    contrast: np.ndarray


class Bores(NamedTuple):
    """The wells' data for one solve.

    Attributes:
        rule, parameters: On this rank's links, the drop's quadrature and the law's parameters.
        bypass: [link, facet], the `bypass_shares` of those.
        column: Of all wells that this rank touches. None without a body force.
        shape, all_parameters: In every perforation.
    """

    rule: radial.Rule
    parameters: dict
    bypass: np.ndarray
    column: head.Column | None
    shape: Shape
    all_parameters: dict


class BoreReader:
    """Construction and `read` are collective. Every rank checks every perforation.

    Args:
        context, perforations: Of the problem and its wells.
        numbers: For each well, evaluators of its radius and its skin.
        touched: The perforations of the wells that this rank touches.
    """

    def __init__(
        self,
        context: Context,
        perforations: Perforations,
        numbers: Sequence[tuple[Number, Number]],
        touched: np.ndarray,
    ) -> None:
        self._context, self._perforations, self._numbers = context, perforations, numbers
        self._touched, self._legs = touched, head.legs(perforations)[..., touched]
        self._rock = Rock(context)
        self._calibration: Calibration | None = None
        self._given = np.empty(0)  # what that was made from, besides the stretch

    def read(self) -> Bores:
        """The equivalent radii are found again only if the anisotropy or the layers change."""
        grid, tables, law = self._context.grid, self._context.tables, self._context.law
        perforations, touched = self._perforations, self._touched
        with on_all_ranks(grid.comm):
            by_well = np.array([[number() for number in pair] for pair in self._numbers])
            local, now = self._rock.parameters(perforations.cells), nodes(grid, perforations.cells)
            if not np.array_equal(now, perforations.nodes[perforations.own, :, : tables.dim]):
                raise ValueError("The mesh has moved under a Well. State the problem again.")
        parameters, (radius, skin) = self._gathered(local), by_well[perforations.wells].T
        tensors = anisotropy.resistance(law, parameters, len(radius))
        logs = anisotropy.log_stretch(tensors)
        stretch = anisotropy.exponential(logs)
        stretched = (perforations.nodes - perforations.nodes[:, :1]) @ stretch
        extents = np.linalg.svd(stretched, compute_uv=False)[:, : tables.dim]
        self._refuse(
            extents[:, 0] > _MOST_STRETCH * extents[:, -1],
            lambda i: (
                f"runs through the cell at {perforations.near(i)}, which is too thin or too "
                "anisotropic for double precision. Raise its least permeability."
            ),
        )
        shares = bypass_shares(darcy_cells(tables, stretched))
        k = anisotropy.permeability(tensors)
        is_free = free_to_slide(perforations, stretch, k) & shares.any(axis=1)
        layers = Layers(perforations, k, self._rock)
        calibration = self._calibrated(logs, layers, shares, is_free)
        bypass, contrast = calibration.bypass, self._contrast(calibration, k)
        shape = Shape(logs, calibration, radius, skin, contrast)
        rule = self.rule(shape)
        if law.bends_with_u and skin.any():
            self._check_linear_part(parameters, tensors, skin)
        in_bores = chosen(parameters, touched)
        anchors = head.anchors(law, in_bores, perforations.wells[touched], self._legs)
        offsets = bypass_offsets(tables, perforations.nodes, bypass)[touched].T
        column = None if anchors is None else head.Column(self._legs, offsets, anchors, in_bores)
        own = perforations.own
        return Bores(rule, chosen(parameters, own), bypass[own], column, shape, parameters)

    def rule(self, shape: Shape) -> radial.Rule:
        """The quadrature of the drop on this rank's links."""
        (logs, calibration, radius, skin, contrast), perforations = shape, self._perforations
        cell, law, own = self._context.tables.cell, self._context.law, perforations.own
        stretch = anisotropy.exponential(logs)
        section = anisotropy.section(cell, perforations.nodes, perforations.tangents, stretch)
        bore = section.semi_axes.mean(axis=1) * radius * np.exp(np.clip(-skin, 0, 100))
        equivalent = calibration.radii(perforations, section.outline, bore)
        self._check_shape(calibration, equivalent <= bore)
        self._check_size(radius, skin, equivalent / section.semi_axes.mean(axis=1))
        # Over a radius far beyond the cell, the round-off of the body force would swamp the drop.
        # Only the linear part of G is left out there, and a skin stands for that.
        nearer = np.minimum(equivalent, _FARTHEST * section.outline)
        skin = skin + np.log(equivalent / nearer)
        data = perforations.lengths, radius, skin, nearer, calibration.widening
        in_slab = contrast * calibration.slab_skin, calibration.slab_thickness
        section = anisotropy.Section._make(a[own] for a in section)
        return radial.rule(law, section, *(a[own] for a in (*data, *in_slab)))

    def advice(self) -> str | None:
        """A warning of the wells whose drawdown, as last read, is noticeably off."""
        assert self._calibration is not None
        by_wall = self._worst(
            self._perforations.mean(self._calibration.missed_skin),
            "is closer to the mesh's boundary than its cells resolve. If that is closed, its "
            "drawdown is too small by that of a skin of about {:.2g}. Refine the mesh there, or "
            "add this to its skin.",
        )
        by_cells = self._worst(
            self._calibration.unsettled_skin,
            "lies in cells so stretched that they resist radial flow far from the bore. Its "
            "drawdown may be too large by up to a skin of {:.2g}. Move it away from the cells' "
            "edges, or use boxes that follow the axes of the permeability.",
        )
        return " ".join(filter(None, [by_wall, by_cells])) or None

    def _worst(self, skins: np.ndarray, message: str) -> str | None:
        """The message about the well with the greatest of these skins, if that is noticeable."""
        if skins.max() < _NOTICEABLE_SKIN:
            return None
        others = np.count_nonzero(skins >= _NOTICEABLE_SKIN) - 1
        more = f" The same holds for {others} more of the wells." if others else ""
        name = self._perforations.names[int(np.argmax(skins))]
        return f"{name} {message.format(skins.max())}{more}"

    def _calibrated(
        self, logs: np.ndarray, layers: Layers, shares: np.ndarray, is_free: np.ndarray
    ) -> Calibration:
        """Slide the sinks and find the radii, unless the last calibration had the same inputs."""
        context, perforations, last = self._context, self._perforations, self._calibration

        def given(calibration: Calibration) -> np.ndarray:
            rock = [layers(well, calibration.widest[well]) for well in layers.wells.tolist()]
            return np.concatenate([shares.ravel(), is_free, layers.wells, *rock])

        if last and np.abs(last.log_stretch - perforations.mean(logs)).max() < 1e-12:
            has_changed = not np.array_equal(given(last), self._given)
            if not (anywhere(context.grid.comm, has_changed) if len(layers.wells) else has_changed):
                return last
        bypass = slid_shares(context, perforations, logs, layers, shares, is_free)
        self._calibration = calibrate(context, perforations, logs, layers, bypass)
        self._given = given(self._calibration)
        return self._calibration

    def _contrast(self, calibration: Calibration, permeability: np.ndarray) -> np.ndarray:
        """All layers of a slab carry the flow along it, so its skin needs their mean permeability.

        The contrast is rounded, so that the cells which are not perforated have no gradient by it.
        """
        grid, tables = self._context.grid, self._context.tables
        perforations, totals = self._perforations, np.zeros((2, len(calibration.patches)))
        if not calibration.slab_skin.any():
            return np.ones(len(permeability))
        with on_all_ranks(grid.comm):
            for well in np.unique(perforations.wells[calibration.slab_skin > 0]):
                cells = calibration.patches[well]
                sizes = darcy_cells(tables, nodes(grid, cells)).weights.sum(axis=1)
                totals[:, well] = sizes @ self._rock.permeability(cells), sizes.sum()
        conductance, size = reduced(grid.comm, totals)[:, perforations.wells]
        with np.errstate(all="ignore"):
            octaves = np.log2(permeability * size / conductance)
        return np.where(
            np.isfinite(octaves), 2 ** (np.round(_PER_OCTAVE * octaves) / _PER_OCTAVE), 1
        )

    def _gathered(self, local: dict) -> dict:
        """The law's parameters in every perforation, from those on this rank's links."""
        parameters = dict(local)
        if varying := {node: values for node, values in local.items() if np.ndim(values)}:
            columns = np.transpose(list(varying.values()))
            table = self._perforations.gathered(self._context.grid, columns)
            parameters |= dict(zip(varying, np.ascontiguousarray(table.T), strict=True))
        return parameters

    def _check_linear_part(self, parameters: dict, tensors: np.ndarray, skin: np.ndarray) -> None:
        law, speed = self._context.law, 1e3 * anisotropy.SLOW
        faster = anisotropy.resistance(law, parameters, len(skin), speed)
        is_power = np.abs(np.log(faster[:, 0, 0] / tensors[:, 0, 0])) > 1e-3
        self._refuse(
            is_power & (skin != 0),
            lambda _: (
                "has a skin, which adds to the linear part of G, but G has none. "
                "Give the well no skin, and a radius that stands for it."
            ),
        )

    def _check_shape(self, calibration: Calibration, is_too_small: np.ndarray) -> None:
        self._refuse(
            is_too_small & (calibration.ratios < _COLLAPSED),
            lambda i: (
                f"runs through the cell at {self._perforations.near(i)}, around which the mesh is "
                "too distorted to carry radial flow, once it is stretched to make the rock "
                "isotropic. Use boxes that follow the axes of the permeability, or layers of "
                "simplices, or cells that are nearer to regular."
            ),
        )

    def _check_size(self, radius: np.ndarray, skin: np.ndarray, equivalent: np.ndarray) -> None:
        near = self._perforations.near
        self._refuse(radius <= 0, lambda i: f"needs a positive radius, not {radius[i]:g}.")
        self._refuse(
            ~(radius < equivalent),
            lambda i: (
                f"has the radius {radius[i]:g}, which is wider than the equivalent radius "
                f"{equivalent[i]:.3g} of the cell at {near(i)}. Use larger cells there, or "
                "mesh the bore and give it a RateBC."
            ),
        )
        least = np.log(radius / equivalent)
        self._refuse(
            skin <= least,
            lambda i: (
                f"has the skin {skin[i]:g}, which widens the bore beyond the equivalent "
                f"radius {equivalent[i]:.3g} of the cell at {near(i)}. There the skin must "
                f"exceed {least[i]:.3g}. Use larger cells, or more permeable ones at the well."
            ),
        )

    def _refuse(self, where: np.ndarray, cause: Callable[[int], str]) -> None:
        if where.any():
            first = int(np.argmax(where))
            raise ValueError(f"{self._perforations.name(first)} {cause(first)}")
