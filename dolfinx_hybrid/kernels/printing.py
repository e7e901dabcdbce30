"""Scalar graphs as C functions on vectors of cells."""

from collections.abc import Mapping, Sequence

from dolfinx_hybrid.kernels.graph import CONDITIONS, Node, in_order

_FORMATS = {
    "add": "{} + {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "abs": "vabs({})",
    "sqrt": "vsqrt({})",
    "min": "strict_min({}, {})",
    "max": "strict_max({}, {})",
    "pow": "vpow({}, {})",
    "exp": "vexp({})",
    "log": "vlog({})",
    "atan2": "each_pair(atan2, {}, {})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "~{}",
    "select": "pick({}, {}, {})",
    "piece": "piece_at({}, {})",
    "column": "column_of({}, {})",
}
_HEADERS = {"piece": "table.h"} | dict.fromkeys(("exp", "log", "pow"), "elementary.h")
_TYPES = dict.fromkeys(CONDITIONS, "mask") | {"piece": "Piece"}


def c_type(node: Node) -> str:
    """That of its value."""
    return _TYPES.get(node.op, "vec")


def c_function(
    name: str,
    arguments: str,
    results: Mapping[str, Node],
    parameters: Sequence[Node],
    given: Mapping[Node, str] | None = None,
) -> str:
    """A function that assigns each result, and reads parameter i from `data[i]`.

    `given` has the C expressions of nodes that are among the arguments.
    """
    lines = [f"INLINE void {name}(const vec *data, {arguments})", "{"]
    names, given = dict[Node, str](), given or {}
    for node in in_order(results.values(), lambda node: not node.uses or node in given):
        names[node] = f"t{len(names)}"
        value = given.get(node) or _expression(node, names, parameters)
        lines.append(f"  const {c_type(node)} {names[node]} = {value};")
    lines += [f"  {target} = {names[node]};" for target, node in results.items()]
    headers = sorted({f'#include "{_HEADERS[n.op]}"' for n in names if n.uses and n.op in _HEADERS})
    return "\n".join([*headers, *lines, "}"])


def _expression(node: Node, names: Mapping[Node, str], parameters: Sequence[Node]) -> str:
    if node in parameters:
        return f"data[{parameters.index(node)}]" + (" != 0" if node.op in CONDITIONS else "")
    if node.op == "number":
        return f"splat({node.value!r})"
    if not node.args:
        return "p" if node.op == "p" else f"u[{node.value}]"
    args = [names[arg] for arg in node.args]
    if node.op == "pow" and not node.args[1].uses and node.args[1] not in parameters:
        return _small_power(args[0], node.args[1].value)
    if node.op in ("and", "or"):  # a condition between two literals was folded to a number
        args = [f"({a} != 0)" for a in args]
    return _FORMATS.get(node.op, f"each({node.op}, {{}})").format(*args)


def _small_power(base: str, exponent: float) -> str:
    whole, half = divmod(int(2 * abs(exponent)), 2)
    product = " * ".join([base] * whole + [f"vsqrt({base})"] * half) or "splat(1)"
    return product if exponent >= 0 else f"1 / ({product})"
