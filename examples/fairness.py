"""A logistic classifier under which deserving members of every group score about the same.

Within each group, the mean score of the people with a positive label must stay close to that of
all such people. This is a convex stand-in for equal true-positive rates. Run it with
`python -m examples.fairness [ADULT_CSV] [--plot OUT]`.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import airig_jax as airig

RIDGE, LIMIT = 1e-4, 0.1  # the limit is on a group's gap in mean log-odds
ADULT_COLUMNS = (
    "age workclass fnlwgt education education-num marital-status occupation relationship race sex "
    "capital-gain capital-loss hours-per-week native-country income"
)


class People(NamedTuple):
    features: np.ndarray
    labels: np.ndarray  # ±1
    positives: pd.DataFrame  # for each group, a mask of its members with the label +1


def generated() -> People:
    """Three groups of equal merit, two of which the first feature underrates."""
    rng = np.random.default_rng(0)
    group, features = rng.choice(3, 600, p=[0.6, 0.25, 0.15]), rng.normal(size=(600, 5))
    labels = np.sign(features @ [1.5, 1.0, -1.0, 0.5, 0.0] + rng.logistic(size=600))
    features[:, 0] -= 0.6 * group
    features[:, 4] += 0.5 * group
    members = pd.get_dummies(pd.Series(group), prefix="group", prefix_sep=" ")
    return People(features, labels, members.mul(labels > 0, axis=0))


def read_adult(path: str) -> People:
    """The groups are each sex and each race, and neither column is a feature."""
    table = pd.read_csv(path, names=ADULT_COLUMNS.split(), skipinitialspace=True, comment="|")
    rich = table.pop("income").str.startswith(">50K")
    positives = pd.get_dummies(table[["sex", "race"]], prefix_sep=": ").mul(rich, axis=0)
    table = table.drop(columns=["sex", "race", "fnlwgt"])
    numbers = table.select_dtypes("number")
    table[numbers.columns] = (numbers - numbers.mean()) / numbers.std().replace(0, 1)
    features = pd.get_dummies(table).to_numpy(float)
    return People(features, np.where(rich, 1.0, -1.0), positives.loc[:, positives.any()])


def loss(x: Any, person: Any) -> jax.Array:
    features, label, share = person
    return share * jax.nn.softplus(-label * (features @ x["w"] + x["b"]))


def ridge(x: Any) -> jax.Array:
    return RIDGE * x["w"] @ x["w"]


def excess_gap(x: Any, group: Any) -> jax.Array:
    offset, limit = group
    gap = offset @ x["w"]
    return jnp.stack([gap - limit, -gap - limit])


def build(people: People, limit: float = LIMIT) -> tuple[airig.Problem, Any]:
    """The problem and its start. An infinite limit leaves the classifier free."""
    features, labels, positives = people
    centres = np.stack([features[mask].mean(axis=0) for mask in positives.to_numpy().T])
    offsets = centres - features[labels > 0].mean(axis=0)
    shares = np.full(len(labels), 1 / len(labels))
    problem = airig.Problem(
        objective=[airig.Cost(loss, (features, labels, shares)), airig.Cost(ridge)],
        constraints=airig.Inequality(excess_gap, (offsets, np.full(len(offsets), limit))),
    )
    return problem, {"w": np.zeros(features.shape[1]), "b": 0.0}


def plot(rates: pd.DataFrame, path: str) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = rates.plot.barh(ax=figure.subplots(), xlabel="true-positive rate", xlim=(0, 1))
    axes.set_yticklabels(rates.index, parse_math=False)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> dict[str, airig.Result]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="the Adult census data, with no header")
    parser.add_argument("--plot", metavar="OUT", help="draw each group's true-positive rate")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    people = read_adult(args.file) if args.file else generated()

    results, rates = {}, pd.DataFrame()
    for name, limit in {"free": np.inf, "fair": LIMIT}.items():
        result = results[name] = airig.solve(*build(people, limit))
        if not result.success:
            raise SystemExit(result.message)
        accepted = np.asarray(people.features @ result.x["w"] + result.x["b"] > 0)
        rates[name] = people.positives[accepted].sum() / people.positives.sum()
        accuracy = np.mean(accepted == (people.labels > 0))
        print(f"{name}: objective {result.objective:.6f}, training accuracy {accuracy:.3f}")
    print(f"\nTrue-positive rates:\n{rates.round(3)}")
    if args.plot:
        plot(rates, args.plot)
    return results


if __name__ == "__main__":
    main()
