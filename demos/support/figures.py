"""The tables and figures of the paper's experiments.

A line is the median of the realisations, and a band is their range.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

COLOURS = {
    "default": "black",
    "EnKF": "C0",
    "adaptive": "C1",
    "aRB-ML-EnKF": "C1",
    "reference": "C2",
    "aRB-MF-EnKF": "C3",
}
LINE = ["panel", "label", "members"]
RUN = [*LINE, "seed"]
PER_WINDOW = ["seconds", "full_order_steps", "plain_steps"]
ROWS = {
    "error": "relative error",
    "basis_size": "basis size",
    "seconds": "processor seconds",
    "plain_steps": "plain steps",
}
COSTS = {
    "seconds": "seconds, in all",
    "late_seconds": "seconds per window, at the end",
    "full_order_steps": "full-order steps, in all",
    "plain_steps": "plain DOLFINx steps, in all",
}


def summarised(history: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each line: its final error and its costs.

    A lost run's error is infinite. A run that is not yet as long as the line's others is left out.
    """
    windows = history.groupby(RUN, sort=False).window.diff().fillna(1)  # that a row stands for
    totals = {name: history[name] * windows for name in PER_WINDOW}
    last = history.groupby(RUN, sort=False).window.transform("last")
    late = history.seconds.where(history.window > last - 10)
    runs = (
        history.assign(**totals, late=late)
        .groupby(RUN, sort=False)
        .agg(
            window=("window", "last"),
            lost=("lost", "last"),
            error=("error", "last"),
            basis_size=("basis_size", "last"),
            seconds=("seconds", "sum"),
            late_seconds=("late", "mean"),
            full_order_steps=("full_order_steps", "sum"),
            plain_steps=("plain_steps", "sum"),
        )
    )
    runs = runs[runs.lost | (runs.window == runs.groupby(LINE).window.transform("max"))].copy()
    runs.loc[runs.lost, "error"] = np.inf
    runs.loc[runs.lost, ["basis_size", *COSTS]] = np.nan  # it was stopped early
    medians = {name: (name, "median") for name in ("basis_size", *COSTS)}
    lines = runs.groupby(LINE, sort=False).agg(
        runs=("lost", "size"),
        window=("window", "max"),
        lost=("lost", "sum"),
        error=("error", "median"),
        error_low=("error", "min"),
        error_high=("error", "max"),
        **medians,
    )
    return lines.reset_index()


def draw_histories(history: pd.DataFrame) -> Figure:
    """Draw error, basis size and cost against the window, with a column for each panel."""
    panels = history.groupby("panel", sort=False)
    others = [label for label in history.label.unique() if label not in COLOURS]
    figure = Figure(figsize=(4.8 * len(panels), 9.5), layout="constrained")
    grid = figure.subplots(
        len(ROWS), len(panels), sharex=True, sharey="row", height_ratios=(2, 1, 1, 1), squeeze=False
    )
    for column, (title, panel) in zip(grid.T, panels, strict=True):
        lines = panel.groupby(["label", "members"], sort=False)
        for (label, members), line in lines:
            colour = COLOURS.get(label) or f"C{4 + others.index(label) % 6}"
            for axes, name in zip(column, ROWS, strict=True):
                _band(axes, line, name, color=colour, label=f"{label} ({members})")
        column[0].set_title(title)
        column[-1].set_xlabel("window")
        column[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        column[0].legend(fontsize="small", framealpha=0.6)
    for axes, (name, title) in zip(grid[:, 0], ROWS.items(), strict=True):
        if name != "basis_size":
            axes.set(ylabel=title, yscale="log")
        else:
            axes.set(ylabel=title, ylim=(0, None))
    return figure


def _band(axes: Axes, line: pd.DataFrame, name: str, *, color: str, label: str) -> None:
    """Draw one quantity. A cross marks where a run was lost; the band goes on without it."""
    values = line.groupby("window")[name].agg(["min", "median", "max"])
    axes.plot(values.index, values["median"], color=color, lw=1.2, label=label)
    axes.fill_between(values.index, values["min"], values["max"], color=color, alpha=0.2, lw=0)
    if name == "error":
        ends = line[line.lost].groupby("seed").last()
        axes.plot(ends.window, ends.error, "x", color=color)


def draw_costs(summary: pd.DataFrame) -> Figure:
    """Draw the final error against each measure of cost, for the sizes with no lost run."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    row = figure.subplots(1, len(COSTS), sharey=True)
    for name, sizes in summary.groupby("panel", sort=False):
        whole = sizes[sizes.lost == 0]
        colour = COLOURS.get(name, "C4")
        lost = ", ".join(sizes.members[sizes.lost > 0])
        label = f"{name} (lost with {lost})" if lost else name
        bars = [whole.error - whole.error_low, whole.error_high - whole.error]
        for axes, cost in zip(row, COSTS, strict=True):
            axes.errorbar(whole[cost], whole.error, bars, fmt="o-", ms=4, color=colour, label=label)
    for axes, title in zip(row, COSTS.values(), strict=True):
        axes.set(xlabel=title, xscale="log", yscale="log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    row[0].set_ylabel("relative error in the last window")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
