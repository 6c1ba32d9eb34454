"""The paper's Figure 1: a row for each N, and for each n the error and the infeasibility."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .experiment import CANDIDATES, SOLVE, Run

# Anything smaller, 0 included, is drawn here, since the axes are logarithmic.
FLOOR = 1e-10

# Okabe and Ito's colours, and dashes that tell the lines apart in grey.
_LOOKS = [
    ("#E69F00", "-"),
    ("#D55E00", "-"),
    ("#0072B2", "--"),
    ("#009E73", "-."),
    ("#CC79A7", ":"),
]
_STYLES: dict[str, dict[str, Any]] = {
    name: {"color": color, "linestyle": dashes, "linewidth": 1.8, "marker": "o", "markersize": 4}
    for name, (color, dashes) in zip(CANDIDATES, _LOOKS, strict=True)
}
_STYLES[SOLVE] = {"color": "black", "linestyle": "", "marker": "*", "markersize": 12}


def draw(runs: Sequence[Run]) -> Figure:
    samples = list(dict.fromkeys(run.samples for run in runs))
    features = list(dict.fromkeys(run.features for run in runs))
    size = max(6.4 * len(features), 8), 2.7 * len(samples) + 1
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(samples), 2 * len(features), squeeze=False, sharex=True)
    for run in runs:
        column = 2 * features.index(run.features)
        pair = grid[samples.index(run.samples), column : column + 2]
        panels = {"objective error": run.errors(), "infeasibility": np.array(run.curve.violation)}
        for axes, (title, values) in zip(pair, panels.items(), strict=True):
            style = {"label": run.method, "markevery": [-1], **_STYLES[run.method]}
            axes.loglog(run.curve.seconds, np.maximum(values, FLOOR), **style)
            axes.set_title(f"N = {run.samples}, n = {run.features}: {title}", fontsize=10)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.xaxis.set_minor_formatter(NullFormatter())
    for axes in grid[:, 0::2].flat:
        axes.set_ylabel("|f − f*| / f*")
    for axes in grid[:, 1::2].flat:
        axes.set_ylabel("largest violation")
    for axes in grid[-1]:
        axes.set_xlabel("CPU seconds")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=3 * min(len(features), 2), frameon=False
    )
    note = f"Compilation and tuning are left out. Values under {FLOOR:g} are drawn at {FLOOR:g}."
    figure.supxlabel(note, fontsize=9)
    return figure
