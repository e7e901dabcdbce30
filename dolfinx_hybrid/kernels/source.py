"""The C source of a kernel: sizes, tables and the pointwise law, set into the template."""

import re
from collections.abc import Mapping
from importlib import resources

import numpy as np

from dolfinx_hybrid.kernels.graph import in_order
from dolfinx_hybrid.kernels.interface import layout_source
from dolfinx_hybrid.kernels.law import Elimination, Law, Storage
from dolfinx_hybrid.kernels.printing import c_function, c_type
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
    is_darcy = tables.flux_degree == 1 and not (law.bends_with_u or law.resistance_depends_on_p)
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
        "IS_DARCY": is_darcy,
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
    if is_darcy:
        weights, basis = tables.weights, tables.flux_basis
        arrays["FLUX_TOTAL"] = np.einsum("q,qek->ek", weights, basis)
        arrays["FLUX_MASS"] = np.einsum("q,qek,qfl->efkl", weights, basis, basis)
    generated = [
        *(f"#define {name} {int(value)}" for name, value in sizes.items()),
        *(_array(name, values) for name, values in arrays.items()),
        *_resistance(law),
        c_function("law_R", "vec p, vec *r", {"r[0]": law.R, "r[1]": law.dR_dp}, law.parameters),
    ]
    if law.has_mobility:
        mobility, read = {"k[0]": law.k, "k[1]": law.dk_dp}, set(in_order([law.k]))
        generated += [
            _array("MOBILITY_READS", np.array([node in read for node in law.parameters] + [0.0])),
            c_function("law_mobility", "vec p, vec *k", mobility, law.parameters),
        ]
    return _expand("kernel.c", {"generated.h": "\n".join(generated)}) + layout_source()


def _resistance(law: Law) -> list[str]:
    """G and its slopes in two stages, as the terms in p alone are often the same at all points."""
    parts = {"value": law.G, "du": law.dG_du, "dp": law.dG_dp}
    results = {f"g->{k}[{i}]": node for k, nodes in parts.items() for i, node in enumerate(nodes)}
    ends = in_order(results.values(), lambda node: "u" not in node.uses)
    terms = {f"t{i}": node for i, node in enumerate(n for n in ends if n.uses == {"p"})}
    members = " ".join(f"{c_type(node)} {name};" for name, node in terms.items())
    given = {node: f"of_p->{name}" for name, node in terms.items()}
    assigned = {target: node for node, target in given.items()}
    arguments = "const vec *u, const TermsInP *of_p, Resistance *g"
    return [
        "typedef struct { vec value[GDIM], du[GDIM * GDIM], dp[GDIM]; } Resistance;",
        f"typedef struct {{ {members or 'char unused;'} }} TermsInP;",
        c_function("law_terms_in_p", "vec p, TermsInP *of_p", assigned, law.parameters),
        c_function("law_G", arguments, results, law.parameters, given),
    ]


def _expand(name: str, generated: Mapping[str, str]) -> str:
    text = generated.get(name) or (resources.files(__package__) / "template" / name).read_text()
    return re.sub(r'#include "(.+)"', lambda match: _expand(match[1], generated), text)


def _array(name: str, values: np.ndarray) -> str:
    exact_zeros = np.where(np.abs(values) < 1e-14, 0.0, values)
    braces = str(exact_zeros.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{''.join(f'[{n}]' for n in values.shape)} = {braces};"
