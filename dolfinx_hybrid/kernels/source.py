"""The C source of a kernel: sizes, tables and the pointwise law, set into the template."""

import re
from collections.abc import Mapping
from importlib import resources

import numpy as np

from dolfinx_hybrid.kernels.graph import Node, in_order
from dolfinx_hybrid.kernels.interface import layout_source
from dolfinx_hybrid.kernels.law import Elimination, Law, Storage
from dolfinx_hybrid.kernels.printing import c_function
from dolfinx_hybrid.kernels.tables import Tables


def kernel_source(law: Law, elimination: Elimination, tables: Tables) -> str:
    """One self-contained C file. It holds numbers and our own names, and no text of the user's."""
    if tables.flux_degree > 1 and elimination != Elimination.COUPLED:
        raise ValueError(
            f'elimination="{elimination.name.lower()}" needs degree=1. Use "auto" or "coupled".'
        )
    if law.has_mobility and tables.flux_degree > 1:
        raise ValueError("mobility needs degree=1. Refine the mesh, or write the mobility into G.")
    if law.has_mobility and elimination == Elimination.FLUX:
        raise ValueError('mobility does not work with elimination="flux". Use "auto" or "coupled".')
    is_root = law.storage == Storage.ROOT  # whose closed form needs p constant in the cell
    sizes = {
        "TDIM": tables.dim,
        "GDIM": law.dim,
        "FACETS": tables.num_facets,
        "FLUXES": tables.num_fluxes,
        "PRESSURES": tables.num_pressures,
        "MULTIPLIERS": tables.num_multipliers,
        "POINTS": len(tables.weights),
        "NODES": tables.geometry.dim,
        "AFFINE_CELL": tables.is_affine,
        "PARAMETERS": len(law.parameters),
        "STORAGE": Storage.GENERAL if is_root and tables.flux_degree > 1 else law.storage,
        "G_USES_P": law.depends_on_p,
        "G_IS_LINEAR": law.has_linear_G,
        "G_BENDS_WITH_U": law.bends_with_u,
        "G_IS_SYMMETRIC": law.is_symmetric,
        "HAS_MOBILITY": law.has_mobility,
        "RELAXES_BY_ONE_STEP": law.relaxes_by_one_step,
        "P_IS_GLOBAL": elimination == Elimination.FLUX,
        "IS_NESTED": elimination == Elimination.NESTED,
    }
    arrays = {
        "WEIGHT": tables.weights,
        "FLUX_BASIS": tables.flux_basis,
        "PRESSURE_BASIS": tables.pressure_basis,
        "DIVERGENCE": tables.divergence,
        "GEOMETRY_GRADIENT": tables.geometry_gradient,
    }
    resistance = {f"g->{name}[{i}]": node for name, nodes in _parts(law) for i, node in nodes}
    generated = [
        *(f"#define {name} {int(value)}" for name, value in sizes.items()),
        *(_array(name, values) for name, values in arrays.items()),
        "typedef struct { vec value[GDIM], du[GDIM * GDIM], dp[GDIM]; } Resistance;",
        c_function("law_G", "const vec *u, vec p, Resistance *g", resistance, law.parameters),
        c_function("law_R", "vec p, vec *r", {"r[0]": law.R, "r[1]": law.dR_dp}, law.parameters),
    ]
    if law.has_mobility:
        mobility, read = {"k[0]": law.k, "k[1]": law.dk_dp}, set(in_order([law.k]))
        generated += [
            _array("MOBILITY_READS", np.array([node in read for node in law.parameters] + [0.0])),
            c_function("law_mobility", "vec p, vec *k", mobility, law.parameters),
        ]
    return _expand("kernel.c", {"generated.h": "\n".join(generated)}) + layout_source()


def _parts(law: Law) -> list[tuple[str, enumerate[Node]]]:
    return [("value", enumerate(law.G)), ("du", enumerate(law.dG_du)), ("dp", enumerate(law.dG_dp))]


def _expand(name: str, generated: Mapping[str, str]) -> str:
    text = generated.get(name) or (resources.files(__package__) / "template" / name).read_text()
    return re.sub(r'#include "(.+)"', lambda match: _expand(match[1], generated), text)


def _array(name: str, values: np.ndarray) -> str:
    exact_zeros = np.where(np.abs(values) < 1e-14, 0.0, values)
    braces = str(exact_zeros.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{''.join(f'[{n}]' for n in values.shape)} = {braces};"
