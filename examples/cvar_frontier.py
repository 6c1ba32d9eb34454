"""The long-only portfolio of least CVaR for each target return: a whole frontier in one `vmap`.

CVaR is the mean loss on the worst 5% of days. It is the least value over t of
t + mean(max(0, loss − t)) / 0.05, so one `Hinge` replaces a slack variable for each day. Run it
with `python -m examples.cvar_frontier [PRICES_CSV] [--plot OUT]`.
"""

import argparse
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

import airig_jax as airig

TAIL, POINTS = 0.05, 12


def generated() -> pd.DataFrame:
    """Daily returns in percent of six assets with heavy tails; the riskier ones earn more."""
    rng = np.random.default_rng(0)
    risk = np.linspace(0.5, 2, 6)
    shocks = 0.5 * rng.standard_t(4, (500, 1)) + rng.standard_t(4, (500, 6))
    return pd.DataFrame(risk * (0.04 + shocks - shocks.mean(axis=0)), columns=list("ABCDEF"))


def read_returns(path: str) -> pd.DataFrame:
    """Returns in percent, from a table of prices whose first column is the date."""
    prices = pd.read_csv(path, index_col=0, parse_dates=True).sort_index()
    return 100 * (prices / prices.shift() - 1).dropna()


def least_cvar(returns: jax.Array, target: jax.Array) -> airig.Result:
    days, assets = returns.shape
    means = returns.mean(axis=0)
    problem = airig.Problem(
        objective=[
            airig.Cost(lambda x: x["t"]),
            airig.Hinge(lambda x, day: -day @ x["w"] - x["t"], returns, weight=1 / (TAIL * days)),
        ],
        constraints=airig.Inequality(lambda x: target - means @ x["w"]),
        domain={"w": airig.sets.Simplex(), "t": None},
    )
    return airig.solve(problem, {"w": jnp.full(assets, 1 / assets), "t": 0.0})


frontier = jax.jit(jax.vmap(least_cvar, in_axes=(None, 0)))


def plot(points: pd.DataFrame, weights: pd.DataFrame, path: str) -> None:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(points["CVaR"], points["return"], "o-")
    left.set(xlabel="daily CVaR, %", ylabel="mean daily return, %")
    held = weights.loc[:, weights.max() > 0.005]
    bands = right.stackplot(points["target"], held.T, colors=colormaps["tab20"].colors)
    right.set(xlabel="target daily return, %", ylabel="weight")
    right.margins(0)
    for text in figure.legend(bands, held.columns, loc="outside right", reverse=True).get_texts():
        text.set_parse_math(False)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="prices: a date column, then one for each asset")
    parser.add_argument("--plot", metavar="OUT", help="draw the frontier and its weights")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    returns = read_returns(args.file) if args.file else generated()

    means = returns.mean().to_numpy()
    targets = np.linspace(means.min(), means.max(), POINTS, endpoint=False)
    results = frontier(returns.to_numpy(), targets)
    for status in results.status[~results.success]:  # each member has a status of its own
        raise SystemExit(airig.Status(int(status)).message)
    weights = pd.DataFrame(np.asarray(results.x["w"]), columns=returns.columns)
    points = pd.DataFrame({"target": targets, "return": weights @ means, "CVaR": results.objective})
    print(points.assign(largest=weights.idxmax(axis=1)).round(4).to_string(index=False))
    if args.plot:
        plot(points, weights, args.plot)
    return points


if __name__ == "__main__":
    main()
