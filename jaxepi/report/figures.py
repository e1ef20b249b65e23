"""The look that all figures share, and the figures that several analyses use."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from PIL import Image

from jaxepi.core.result import Estimate

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

MARKERS = "osD^vPX*"
DASHES = ("-", "--", "-.", ":")
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1}
"""The look of a line that marks a value to compare with."""

WIDTH = 5.5
"""In inches: a journal's column and a half, and narrow enough for the text to be read on a phone."""

MOST_PANELS = 24
MOST_SCENARIOS = 30

_LEGEND_CHARACTERS = 62
# Matplotlib's own font lacks the scripts of East and South Asia, which these fonts of Linux, macOS and Windows have.
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Droid Sans Fallback", "Arial Unicode MS"),
    *("Microsoft YaHei", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),
)
_STYLE = {
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "axes.titley": 1.0,  # Saves a search for the title's place at each drawing.
    "figure.constrained_layout.h_pad": 0.06,
    "figure.dpi": 180,
    "figure.labelsize": "medium",
    "figure.titlesize": "medium",
    "legend.columnspacing": 1.2,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "text.parse_math": False,  # Users' labels stay text.
}


@contextmanager
def style() -> Iterator[None]:
    """The style under which figures are drawn and saved, whatever the user's own settings of Matplotlib."""
    defaults: Any = {key: matplotlib.rcParamsDefault[key] for key in matplotlib.rcParamsDefault if key != "backend"}
    installed = fontManager.get_font_names()
    fonts = {"font.family": ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]}
    with matplotlib.rc_context(defaults | _STYLE | fonts):
        yield


def pixels(figure: Figure) -> Image.Image:
    """The figure as an image. `savefig` would draw it twice."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.2, width: float = WIDTH
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes, listed row by row. It needs no display and no global state."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def panels(count: int, columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, or `MOST_PANELS` if that is fewer."""
    count = min(count, MOST_PANELS)
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = new_figure(rows, columns, height=0.7 + row_height * rows)
    for axes in grid[count:]:
        axes.remove()
    return figure, grid[:count]


def wrapped(label: object, width: int = 30) -> str:
    """A user's label on at most three lines, so that it leaves room for the plot."""
    text = re.sub(r"(?<=\w)\[", " [", str(label)) if len(str(label)) > width else str(label)
    lines = [line for part in text.split("\n") for line in textwrap.wrap(part, width, break_on_hyphens=False)]
    if len(lines) > 3:  # Long labels tend to differ at their ends.
        lines = [*lines[:2], f"…{text[1 - width :]}"]
    text = "\n".join(lines)
    return f" {text}" if text.startswith("_") else text  # A legend would leave it out.


def legend_above(figure: Figure) -> None:
    """One legend for all the axes, in as many columns as fit."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    widths = [max(map(len, label.split("\n"))) + 6 for label in entries]
    for columns in range(len(entries), 0, -1):
        if columns == 1 or sum(map(max, np.array_split(widths, columns))) <= _LEGEND_CHARACTERS:
            figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)
            lines = max(sum(label.count("\n") + 1 for label in part) for part in np.array_split(list(entries), columns))
            figure.set_figheight(figure.get_figheight() + 0.2 * lines)
            return


def tick_text(value: float, _position: object = None) -> str:
    """A number on an axis: in full, unless it is very large or small."""
    return f"{value:,.10g}".replace("-", "−")


def people_axis(axes: Axes) -> None:
    """Begin the vertical axis at zero, and write its numbers in full."""
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(tick_text)


def log_scale(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, labelled with plain numbers. Call it after drawing."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axes.set(**{f"{which}scale": "log"})
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high / low < 150 else (1,)
    axis.set_major_locator(MaxNLocator(4) if high / low < 4 else LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(tick_text)
    axis.set_minor_locator(NullLocator())


def _rows(axes: Axes, names: Iterable[object]) -> None:
    labels = [wrapped(name) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _row_height(names: Iterable[object], least: float) -> float:
    return max(least, *(0.06 + 0.17 * (wrapped(name).count("\n") + 1) for name in names))


def intervals(axes: Axes, heights: Sequence[float], estimates: Iterable[Estimate], colour: str, **marker: Any) -> None:
    """A point and a horizontal bar for each estimate."""
    centre, lower, upper = np.array([(e.estimate, e.lower, e.upper) for e in estimates], float).reshape(-1, 3).T
    marker = {"marker": "o", "markersize": 5} | marker
    axes.hlines(heights, lower, upper, color=colour, linewidth=0.3 * marker["markersize"])
    axes.plot(centre, heights, linestyle="", color=colour, **marker)


def forest(
    series: Mapping[str, Mapping[str, Estimate]],
    label: str,
    *,
    reference: float | None = None,
    log: bool = False,
) -> Figure:
    """Estimates with their intervals, a row for each name. Several series share the rows and get a legend."""
    rows = {name: row for row, name in enumerate(dict.fromkeys(name for each in series.values() for name in each))}
    figure, (axes,) = new_figure(height=min(0.7 + _row_height(rows, 0.18 + 0.12 * len(series)) * len(rows), 60))
    for number, (title, estimates) in enumerate(series.items()):
        heights = [rows[name] + 0.7 * ((number + 0.5) / len(series) - 0.5) for name in estimates]
        marker = MARKERS[(number + number // len(COLOURS)) % len(MARKERS)]
        colour = COLOURS[number % len(COLOURS)]
        intervals(axes, heights, estimates.values(), colour, marker=marker, label=wrapped(title, 50))
    if len(series) > 1:
        for row in range(1, len(rows)):
            axes.axhline(row - 0.5, color="0.9", linewidth=0.6)
        legend_above(figure)
    if reference is not None:
        axes.axvline(reference, **GUIDE)
    if log:
        log_scale(axes, "x")
    else:
        axes.locator_params("x", nbins=5)
    _rows(axes, rows)
    axes.set_xlabel(label)
    return figure


def scenarios(measures: Mapping[str, Mapping[str, Estimate]]) -> Figure:
    """A forest plot for each measure, with a row for each scenario. The first is the baseline, and is set off."""
    names = list(dict.fromkeys(name for each in measures.values() for name in each))[:MOST_SCENARIOS]
    height = 0.55 + _row_height(names, 0.2) * len(names)
    figure, grid = panels(len(measures), 1, min(height, 150 / min(len(measures), MOST_PANELS)))
    figure.set_figheight(figure.get_figheight() - 0.6)
    for axes, (label, estimates) in zip(grid, measures.items(), strict=False):
        others = {row: estimates[name] for row, name in enumerate(names) if row and name in estimates}
        intervals(axes, list(others), others.values(), COLOURS[0])
        if baseline := estimates.get(names[0]):
            intervals(axes, [0], [baseline], COLOURS[1], marker="s")
            axes.axvline(baseline.estimate, **GUIDE)
        _rows(axes, names)
        axes.set_title(wrapped(label, 36))
        axes.locator_params("x", nbins=4)
    return figure


def bars(names: Sequence[object], measures: Mapping[str, Any], *, first_apart: bool = False) -> Figure:
    """A bar for each name, with its number, in a panel for each measure. The first can be set off in colour."""
    figure, grid = panels(len(measures), 1, 0.3 + _row_height(names, 0.24) * len(names))
    figure.set_figheight(figure.get_figheight() - 0.5)
    colours = [COLOURS[first_apart and row == 0] for row in range(len(names))]
    for axes, (label, measure) in zip(grid, measures.items(), strict=True):
        values = np.asarray(measure, float)
        lengths = np.where(np.isfinite(values), values, 0)
        axes.barh(range(len(names)), lengths, 0.65, color=colours)
        for row, (value, length) in enumerate(zip(values, lengths, strict=True)):
            text = "none" if np.isnan(value) else tick_text(float(format(value, ".0f" if abs(value) >= 100 else ".3g")))
            axes.annotate(text, (max(length, 0), row), (3, 0), textcoords="offset points", va="center")
        axes.axvline(0, color="black", linewidth=0.8)
        _rows(axes, names)
        low, high = lengths.min(initial=0), lengths.max(initial=0)
        axes.set(title=label, xticks=[], xlim=(1.03 * low, high + (0.35 * (high - low) or 1)))
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    return figure


def traces(draws: Mapping[str, np.ndarray], label: str = "Iteration after warm-up") -> Figure:
    """Each chain's path, for the first `MOST_PANELS` arrays of shape (chain, draw)."""
    # All stand in one pair of axes, each scaled to a band of its own, which is drawn three times as fast.
    names = list(draws)[:MOST_PANELS]
    figure, (axes,) = new_figure(height=0.55 + 0.95 * len(names))
    heights, ticks, length = [], [], max(draws[name].shape[1] for name in names)
    for row, name in enumerate(names):
        shown = np.arange(0, draws[name].shape[1], max(1, length // 300))
        values = np.asarray(draws[name][:, shown], float)
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        margin = 0 if low < high else abs(low) or 1
        limits, band = (low - margin, high + margin), (-row - 0.97, -row - 0.25)
        paths = [np.column_stack([shown + 1, chain]) for chain in np.interp(values, limits, band)]
        axes.add_collection(LineCollection(paths, colors=COLOURS, linewidths=0.5, alpha=0.75), autolim=False)
        axes.text(0.01 * length, -row - 0.2, wrapped(name, 56).replace("\n", " ")[:60], clip_on=True)
        axes.vlines(0, *band, color="black", linewidth=0.8, clip_on=False)
        marks = [mark for mark in MaxNLocator(3).tick_values(*limits) if limits[0] <= mark <= limits[1]]
        heights += list(np.interp(marks, limits, band))
        ticks += map(tick_text, marks)
    axes.set_yticks(heights, ticks)
    axes.set(xlim=(0, length), ylim=(-len(names), 0), xlabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.spines["left"].set_visible(False)
    return figure
