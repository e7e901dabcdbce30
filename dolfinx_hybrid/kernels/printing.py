"""The C source of a kernel: sizes, tables and the pointwise law, set into the template."""

import re
from collections.abc import Mapping
from importlib import resources

import numpy as np

from dolfinx_hybrid.kernels.graph import CONDITIONS, Node, in_order
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.tables import Tables

_FORMATS = {
    "add": "{} + {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "abs": "vabs({})",
    "sqrt": "vsqrt({})",
    "min": "strict_min({}, {})",
    "max": "strict_max({}, {})",
    "pow": "each_pair(pow, {}, {})",
    "atan2": "each_pair(atan2, {}, {})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "~{}",
    "select": "pick({}, {}, {})",
}


def kernel_source(law: Law, elimination: Elimination, tables: Tables) -> str:
    """One self-contained C file. It holds numbers and our own names, and no text of the user's."""
    sizes = {
        "TDIM": tables.dim,
        "GDIM": law.dim,
        "FACETS": tables.num_facets,
        "POINTS": len(tables.weights),
        "NODES": tables.geometry.dim,
        "AFFINE_CELL": tables.is_affine,
        "PARAMETERS": len(law.parameters),
        "STORAGE": law.storage,
        "G_USES_P": law.depends_on_p,
        "G_IS_LINEAR": law.has_linear_G,
        "G_BENDS_WITH_U": law.bends_with_u,
        "G_IS_SYMMETRIC": law.is_symmetric,
        "P_IS_GLOBAL": elimination == Elimination.FLUX,
        "IS_NESTED": elimination == Elimination.NESTED,
    }
    arrays = {
        "WEIGHT": tables.weights,
        "FLUX_BASIS": tables.flux_basis,
        "GEOMETRY_GRADIENT": tables.geometry_gradient,
    }
    resistance = {f"g->{name}[{i}]": node for name, nodes in _parts(law) for i, node in nodes}
    generated = [
        *(f"#define {name} {int(value)}" for name, value in sizes.items()),
        *(_array(name, values) for name, values in arrays.items()),
        "typedef struct { vec value[GDIM], du[GDIM * GDIM], dp[GDIM]; } Resistance;",
        _function("law_G", "const vec *u, vec p, Resistance *g", resistance, law),
        _function("law_R", "vec p, vec *r", {"r[0]": law.R, "r[1]": law.dR_dp}, law),
    ]
    return _expand("kernel.c", {"generated.h": "\n".join(generated)})


def _parts(law: Law) -> list[tuple[str, enumerate[Node]]]:
    return [("value", enumerate(law.G)), ("du", enumerate(law.dG_du)), ("dp", enumerate(law.dG_dp))]


def _expand(name: str, generated: Mapping[str, str]) -> str:
    text = generated.get(name) or (resources.files(__package__) / "template" / name).read_text()
    return re.sub(r'#include "(.+)"', lambda match: _expand(match[1], generated), text)


def _array(name: str, values: np.ndarray) -> str:
    exact_zeros = np.where(np.abs(values) < 1e-14, 0.0, values)
    braces = str(exact_zeros.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{''.join(f'[{n}]' for n in values.shape)} = {braces};"


def _function(name: str, arguments: str, results: Mapping[str, Node], law: Law) -> str:
    lines = [f"INLINE void {name}(const vec *data, {arguments})", "{"]
    names: dict[Node, str] = {}
    for node in in_order(results.values(), lambda node: not node.uses):
        names[node] = f"t{len(names)}"
        kind = "mask" if node.op in CONDITIONS else "vec"
        lines.append(f"  const {kind} {names[node]} = {_expression(node, names, law)};")
    lines += [f"  {target} = {names[node]};" for target, node in results.items()]
    return "\n".join([*lines, "}"])


def _expression(node: Node, names: Mapping[Node, str], law: Law) -> str:
    if node in law.parameters:
        return f"data[{law.parameters.index(node)}]" + (" != 0" if node.op in CONDITIONS else "")
    if node.op == "number":
        return f"splat({node.value!r})"
    if not node.args:
        return "p" if node.op == "p" else f"u[{node.value}]"
    args = [names[arg] for arg in node.args]
    if node.op == "pow" and not node.args[1].uses and node.args[1] not in law.parameters:
        return _small_power(args[0], node.args[1].value)
    if node.op in ("and", "or"):  # a condition between two literals was folded to a number
        args = [f"({a} != 0)" for a in args]
    return _FORMATS.get(node.op, f"each({node.op}, {{}})").format(*args)


def _small_power(base: str, exponent: float) -> str:
    whole, half = divmod(int(2 * abs(exponent)), 2)
    product = " * ".join([base] * whole + [f"vsqrt({base})"] * half) or "splat(1)"
    return product if exponent >= 0 else f"1 / ({product})"
