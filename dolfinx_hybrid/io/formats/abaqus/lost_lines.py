"""Signs that an Abaqus file has lost elements. It has no counts, so none of them is a proof."""

import numpy as np

from dolfinx_hybrid.io.formats.abaqus.model import Model, list_nodes, qualify
from dolfinx_hybrid.io.formats.abaqus.tables import read_ranges


def describe_lost_lines(model: Model) -> list[str]:
    """At most one warning."""
    sign = _find_gap(model) or _find_unused_nodes(model)
    remedy = "Unless that is meant, lines are lost: copy or export it again."
    return [f"{sign}. {remedy}"] if sign else []


def _find_gap(model: Model) -> str | None:
    """Labels that are missing from those of an instance, of an *ELEMENT, or of a generated set."""
    lists = [(name, model.elements.get_labels(name)) for name in model.instances]
    lists += [(name, own) for name, card, own in model.cards if card.keyword == "ELEMENT"]
    runs = [(name, range(own.min(), own.max() + 1)) for name, own in lists if len(own)]
    for name, card, _ in model.cards:
        if card.keyword == "ELSET" and "GENERATE" in card.options:
            runs += [(card.options.get("INSTANCE", name), run) for run in read_ranges(card)]
    for name, run in runs:
        present = np.sort(model.elements.select_labels(name, run))
        if not len(present) or len(run) - len(present) > max(len(present) // 2, 1):
            continue
        bounds = np.r_[run[0] - run.step, present, run[-1] + run.step]
        gaps = np.diff(bounds) // run.step - 1
        # A jump to a round number, such as 100 or 101, is a way of numbering.
        gaps[(gaps > 1) & (bounds[1:] % 10 <= 1)] = 0
        if gaps.any():
            example = qualify(name, bounds[np.flatnonzero(gaps)[0]] + run.step)
            return f"it lacks {gaps.sum()} of the elements {run[0]} to {run[-1]}, such as {example}"
    return None


def _find_unused_nodes(model: Model) -> str | None:
    """Nodes in no element. A *NODE that has only such nodes is taken for reference points."""
    if any(not len(block.nodes) for block in model.blocks):  # the nodes of springs are not read
        return None
    is_used = np.zeros(len(model.points), dtype=bool)
    is_used[list_nodes(model.blocks)] = True
    for name, card, own in model.cards:
        if card.keyword == "NODE":
            unused = own[~is_used[model.nodes.find(name, own)]]
            if 0 < len(unused) < len(own):
                example = qualify(name, unused[0])
                return f"no element uses {len(unused)} of its nodes, such as {example}"
    return None
