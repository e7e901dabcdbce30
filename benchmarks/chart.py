"""Draw output/peers.png from the times that `run.py peers` left in output/peers.json."""

import json
from pathlib import Path

from matplotlib.figure import Figure

results = json.loads(Path("output/peers.json").read_text())
figure = Figure(figsize=(9, 2.4), layout="constrained")
for axes, (title, solvers) in zip(figure.subplots(1, len(results)), results.items(), strict=True):
    seconds = [result["seconds"] for result in solvers.values()]
    bars = axes.barh(list(solvers), seconds, color=["tab:blue"] + ["0.7"] * (len(solvers) - 1))
    signs = ["over " if result.get("capped") else "" for result in solvers.values()]
    labels = [f"{sign}{time:.3g} s" for sign, time in zip(signs, seconds, strict=True)]
    axes.bar_label(bars, labels, padding=3)
    axes.set(title=f"Channel, {title}", xlabel="Seconds on one process")
    axes.set_xlim(0, 1.3 * max(seconds))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig("output/peers.png", dpi=110)
