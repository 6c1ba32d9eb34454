"""A model-predictive controller as one `lax.scan`, in which each solve starts from the last.

A cart follows a moving target in a gusty wind. Its thrust and speed are limited, and fuel costs the
`abs` of the thrust. Run it with `python -m examples.controller`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import airig_jax as airig

HORIZON, TICKS, DT = 15, 200, 0.1
MOST_THRUST, MOST_SPEED, FUEL_PRICE = 1.0, 0.8, 0.2


class Trip(NamedTuple):
    """An entry for each tick."""

    carts: jax.Array  # the position and the speed, before the tick
    plans: jax.Array
    success: jax.Array
    steps: jax.Array


def target(time: Any) -> jax.Array:
    return 2 * jnp.sin(0.45 * time)


def planned(cart: jax.Array, time: Any, earlier: airig.Result | None) -> airig.Result:
    """The thrusts of the next ticks."""

    def speeds(thrusts: jax.Array) -> jax.Array:
        return cart[1] + DT * jnp.cumsum(thrusts)

    def cost(thrusts: jax.Array) -> jax.Array:
        positions = cart[0] + DT * jnp.cumsum(speeds(thrusts))
        misses = positions - target(time + DT * jnp.arange(1, HORIZON + 1))
        return misses @ misses + FUEL_PRICE * jnp.abs(thrusts).sum() + 0.1 * thrusts @ thrusts

    problem = airig.Problem(
        airig.Cost(cost),
        airig.Inequality(
            lambda thrusts: jnp.stack([speeds(thrusts), -speeds(thrusts)]) - MOST_SPEED
        ),
        domain=airig.sets.Box(-MOST_THRUST, MOST_THRUST),
    )
    return airig.solve(problem, jnp.zeros(HORIZON), warm_start=earlier)


@jax.jit(static_argnames="warm")
def driven(gusts: jax.Array, warm: bool) -> Trip:
    def tick(carry: Any, now: Any) -> tuple[Any, Trip]:
        (cart, earlier), (time, gust) = carry, now
        result = planned(cart, time, earlier if warm else None)
        speed = cart[1] + DT * result.x[0]
        moved = jnp.stack([cart[0] + DT * (speed + gust), speed])
        return (moved, result), Trip(cart, result.x, result.success, result.work.newton_steps)

    # The carry needs a result to begin with.
    cart, times = jnp.zeros(2), DT * jnp.arange(TICKS)
    return jax.lax.scan(tick, (cart, planned(cart, 0.0, None)), (times, gusts))[1]


def main() -> tuple[Trip, Trip]:
    """Return the trip with warm starts, and the same with cold ones."""
    jax.config.update("jax_enable_x64", True)
    gusts = np.random.default_rng(0).normal(0, 0.05, TICKS)
    warm, cold = driven(gusts, warm=True), driven(gusts, warm=False)
    for name, trip in (("warm", warm), ("cold", cold)):
        print(
            f"{name}: {trip.success.sum()} of {TICKS} solved, in {trip.steps.mean():.1f} steps each"
        )
    return warm, cold


if __name__ == "__main__":
    main()
