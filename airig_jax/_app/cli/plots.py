"""The picture of `airig svm`, and the heat map of `airig tune`."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..._storage.archive import atomic_write
from ..files.messages import blaming, printable

_LONGEST_TITLE, _LONGEST_NAME, _MOST_COLOURS = 80, 24, 10
_EXCESS_RANGE = 1e-3, 1e1  # of the heat map's colours


def training(
    curve: np.ndarray, scores: np.ndarray, labels: np.ndarray, classes: Sequence[str], title: str
) -> Figure:
    """How the objective fell along `curve`, and how well the `scores` part the classes."""
    figure = _titled(title, (10, 4))
    left, right = figure.subplots(1, 2)
    _convergence(left, curve)
    _separation(right, scores, labels, classes)
    return figure


def _convergence(axes: Axes, curve: np.ndarray) -> None:
    epochs, objectives = curve[np.isfinite(curve[:, 1]) & (curve[:, 1] > 0)].T
    lowest = objectives.min(initial=np.inf)
    excess = objectives / lowest - 1
    above = excess > 1e-12  # any less is rounding
    if above.sum() > 2:
        axes.semilogy(epochs[above], excess[above], marker=".")
        axes.set_ylabel("objective / lowest − 1")
    else:  # too short a run for a logarithm to show anything
        axes.plot(epochs, objectives, marker=".")
        axes.set_ylabel("objective")
    axes.set_title(f"The objective falls to {lowest:.6g}", fontsize=10)
    axes.set_xlabel("epoch (pass over the data)")
    axes.grid(alpha=0.25)


def _separation(axes: Axes, scores: np.ndarray, labels: np.ndarray, classes: Sequence[str]) -> None:
    if scores.shape[1] == 1:
        values, name = scores[:, 0], "score; the margin is shaded"
        axes.axvspan(-1, 1, color="0.92", zorder=0)
    else:
        own = labels[:, None] == np.arange(len(classes))
        values = scores[own] - scores.max(axis=1, where=~own, initial=-np.inf)
        name = "own class's score − best other; right if above 0"
    # A few far rows would squeeze the rest into one bar, so the end bars hold them.
    low, high = np.quantile(values, [0.02, 0.98])
    values = np.clip(values, min(low, -2), max(high, 2))
    edges = np.histogram_bin_edges(np.r_[values, -1, 1], 50).tolist()
    shown = np.sort(np.argsort(-np.bincount(labels), kind="stable")[:_MOST_COLOURS])
    bars: Any = [axes.hist(values[labels == each], edges, alpha=0.6)[2] for each in shown]
    names = [printable(classes[each])[:_LONGEST_NAME] for each in shown]
    legend = axes.legend(bars, [""] * len(bars), fontsize=9)
    for text, label in zip(legend.get_texts(), names, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
    axes.axvline(0, color="black", linewidth=1)
    which = "each class" if len(shown) == len(classes) else f"the {len(shown)} commonest classes"
    axes.set_title(f"Training rows of {which}; the end bars hold any beyond", fontsize=10)
    axes.set(xlabel=name, ylabel="rows")


def heat_map(
    gammas: np.ndarray,
    decays: np.ndarray,
    objectives: np.ndarray,
    best: tuple[int, int],
    title: str,
) -> Figure:
    """Each setting's objective relative to the best's. Those that diverged (NaN) are grey."""
    figure = _titled(title, (9, 4))
    axes = figure.subplots()
    excess = np.clip(objectives / objectives[best] - 1, *_EXCESS_RANGE)
    colours = colormaps["viridis_r"].with_extremes(bad="lightgrey")
    image = axes.imshow(
        excess.T, cmap=colours, norm=LogNorm(*_EXCESS_RANGE), origin="lower", aspect="auto"
    )
    axes.plot(*best, marker="*", markersize=16, color="white", markeredgecolor="black")
    axes.set_xticks(range(len(gammas)), [f"{gamma:.2g}" for gamma in gammas], rotation=45)
    axes.set_yticks(range(len(decays)), [f"{decay:g}" for decay in decays])
    axes.set(xlabel="γ0, with η0 = 1", ylabel="b")
    axes.set_title(f"The star marks the best objective, {objectives[best]:.6g}", fontsize=10)
    figure.colorbar(image, label="objective / best − 1", extend="both")
    return figure


def save(path: str, figure: Figure) -> None:
    with blaming(path), atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in any script
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def _titled(title: str, size: tuple[float, float]) -> Figure:
    title = printable(title)
    if len(title) > _LONGEST_TITLE:
        title = "…" + title[-_LONGEST_TITLE:]
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, parse_math=False, usetex=False)
    return figure
