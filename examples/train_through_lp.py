"""A predictor of travel times that is trained by the routes that it leads to.

The quickest route across a grid of streets is a linear program. Its solution jumps from one route
to another, so the exact gradient is 0 almost everywhere, and training needs `smoothing`. Run it
with `python -m examples.train_through_lp`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import airig_jax as airig

SIDE, FEATURES, DAYS, STEPS = 4, 5, 32, 40


def grid() -> tuple[np.ndarray, np.ndarray]:
    """Which one-way streets leave (1) and enter (−1) each crossing; and what must leave it."""
    places = np.arange(SIDE**2).reshape(SIDE, SIDE)
    tails = np.r_[places[:, :-1].ravel(), places[:-1].ravel()]
    heads = np.r_[places[:, 1:].ravel(), places[1:].ravel()]
    at = np.eye(SIDE**2)
    return at[:, tails] - at[:, heads], at[0] - at[-1]


CROSSINGS, SUPPLY = grid()
STREETS = CROSSINGS.shape[1]


def generated() -> tuple[Any, Any]:
    """Days for training and held-out days, each as (features, each street's true time)."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4 * DAYS, FEATURES))
    times = np.exp(features @ rng.normal(0, 0.3, (FEATURES, STREETS)))
    times *= rng.uniform(0.9, 1.1, times.shape)
    return (features[:DAYS], times[:DAYS]), (features[DAYS:], times[DAYS:])


def route(times: jax.Array, smoothing: Any = None) -> airig.Result:
    problem = airig.Problem(
        airig.Cost(lambda flow: times @ flow),
        airig.Equality(lambda flow, at: at[0] @ flow - at[1], (CROSSINGS, SUPPLY)),
        domain=airig.sets.NonNegative(),
    )
    return airig.solve(problem, jnp.zeros(STREETS), smoothing=smoothing)


def mean_time(weights: jax.Array, days: Any, smoothing: Any = None) -> jax.Array:
    """The true time of the routes that the predictions choose. A failed solve is left out."""
    features, times = days
    chosen = jax.vmap(route, (0, None))(1 + features @ weights, smoothing)
    return jnp.where(chosen.success, (times * chosen.x).sum(axis=1), 0).sum() / chosen.success.sum()


@jax.jit
def trained(weights: jax.Array, days: Any, smoothing: Any) -> jax.Array:
    optimizer = optax.sgd(0.05, momentum=0.8)

    def step(carry: Any, share: jax.Array) -> tuple[Any, None]:
        weights, state = carry
        slope = jax.grad(mean_time)(weights, days, None if smoothing is None else share * smoothing)
        update, state = optimizer.update(slope, state)
        return (optax.apply_updates(weights, update), state), None

    # The smoothing is traced, so its schedule compiles nothing.
    schedule = jnp.geomspace(1, 0.3, STEPS)
    return jax.lax.scan(step, (weights, optimizer.init(weights)), schedule)[0][0]


def main() -> dict[str, Any]:
    """Return the weights before training, and after it with and without smoothing."""
    jax.config.update("jax_enable_x64", True)
    training, held_out = generated()
    first = np.random.default_rng(1).normal(0, 0.1, (FEATURES, STREETS))
    found = {
        "untrained": first,
        "exact gradients": trained(first, training, None),
        "smoothed gradients": trained(first, training, 0.1),
    }
    best = jax.jit(jax.vmap(route))(held_out[1]).objective.mean()
    for name, weights in found.items():
        print(f"{name}: held-out regret {jax.jit(mean_time)(weights, held_out) - best:.3f}")
    return found


if __name__ == "__main__":
    main()
