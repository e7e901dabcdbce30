"""The Matplotlib half of `plot_solution`: plain arrays in, a figure out."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser


def prepare_path(path: Path) -> None:
    """Check the format and make the folder, before any time goes into drawing."""
    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot write {path}: end the name in one of {', '.join(formats)}.")
    path.parent.mkdir(parents=True, exist_ok=True)


def draw(
    outlines: np.ndarray,
    panels: list[tuple[str, np.ndarray, str, bool | None]],
    stream: tuple[np.ndarray, np.ndarray, np.ndarray],
    title: str | None,
) -> Figure:
    """Draw panels of (label, cell values, colour map, is_log); the last but one is pressure."""
    lower, upper = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
    true_aspect = (upper - lower)[1] / (upper - lower)[0]
    aspect = float(np.clip(true_aspect, 0.12, 4))  # or a thin layer would be a line
    count = len(panels)
    if aspect < min(0.25 * count, 0.7):
        rows, columns, inches = count, 1, (8.0, count * (6.4 * aspect + 0.3) + 0.5)
    else:
        height = min(3.6 * aspect, 5.5)
        rows, columns, inches = 1, count, (count * (height / aspect + 1.3) + 0.4, height + 0.8)

    # A bare Figure needs no display, and leaves the user's pyplot state alone.
    figure = Figure(figsize=inches, dpi=130, layout="compressed")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    pressure_axes = grid[-2]
    for axes, (label, values, colours, is_log) in zip(grid, panels, strict=True):
        norm, extend = _choose_scale(values, is_log)
        cells = PolyCollection(
            outlines,  # type: ignore[arg-type]
            array=np.clip(values, norm.vmin, None),
            cmap=colours,
            norm=norm,
            edgecolors="none",
            antialiased=False,
            rasterized=True,
        )
        axes.add_collection(cells, autolim=False)
        bar = figure.colorbar(
            cells,
            ax=axes,
            label=_as_text(label),
            extend=extend,
            pad=0.02,
            aspect=max(8, 22 * min(aspect, 1)),
        )
        if not isinstance(norm, LogNorm):
            bar.ax.ticklabel_format(useOffset=False)
        axes.set(xlabel="x", ylabel="y", aspect=aspect / true_aspect)
        axes.ticklabel_format(scilimits=(-3, 5))  # map coordinates would run into each other
        axes.label_outer()
    _draw_streamlines(pressure_axes, *stream, aspect)
    pressure_axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    if title:
        figure.suptitle(_as_text(title))
    return figure


def _as_text(label: str) -> str:
    """Keep a label's formulae, but print its dollar signs if what they enclose is no formula."""
    try:
        if label.count("$") > 1:
            MathTextParser("path").parse(label.replace("\n", " "))
    except ValueError:
        return label.replace("$", r"\$")
    return label


def _choose_scale(values: np.ndarray, is_log: bool | None) -> tuple[Normalize, str]:
    """A colour scale and its open end. None means logarithmic if the values span decades."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return Normalize(0, 1), "neither"
    low, high = finite.min(), finite.max()
    if high - low <= 1e-7 * abs(high):
        # Stretching the colours over the solver's tolerance would show noise as structure.
        return Normalize(low - 0.05 * abs(low), high + 0.05 * abs(high)), "neither"
    if is_log:
        return LogNorm(low, high), "neither"
    floor = max(np.quantile(finite, 0.01), 1e-8 * high)  # dead corners must not take the range
    if is_log is None and high > 100 * floor:
        return LogNorm(floor, high), "min" if low < floor else "neither"
    return Normalize(low, high), "neither"


def _draw_streamlines(
    axes: Axes, x: np.ndarray, y: np.ndarray, flux: np.ndarray, aspect: float
) -> None:
    """Draw white lines, thicker where the flow is faster."""
    speed = np.nan_to_num(np.linalg.norm(flux, axis=2))
    if not speed.any():
        return
    fast = np.quantile(speed[speed > 0], 0.98)
    # Where nothing moves, the direction is only round-off.
    direction = np.where((speed > 1e-8 * fast)[..., None], flux / fast, np.nan)
    axes.streamplot(
        x,
        y,
        direction[..., 0],
        direction[..., 1],
        density=(1.1 / np.sqrt(aspect), 1.1 * np.sqrt(aspect)),
        color="white",
        linewidth=0.25 + 1.1 * np.sqrt(np.minimum(speed / fast, 1)),
        arrowsize=0.6,
        minlength=0.2,
    )
