"""A ridge penalty learned by gradient descent on the validation error, through `solve`.

The model is least squares with weights that are nonnegative and keep to a budget, so it has no
closed form. `jax.grad` differentiates the solution itself, not the iterations that found it. Run it
with `python -m examples.learn_hyperparameter`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import airig_jax as airig

FEATURES, BUDGET, STEPS = 20, 10.0, 40


def generated() -> tuple[Any, Any]:
    """A small, noisy training set and a validation set, each as (features, targets)."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(230, FEATURES))
    targets = features @ rng.uniform(0, 1, FEATURES) + 2 * rng.normal(size=230)
    return (features[:30], targets[:30]), (features[30:], targets[30:])


def validation_error(log_penalty: jax.Array, training: Any, validation: Any) -> jax.Array:
    problem = airig.Problem(
        objective=[
            airig.Cost(lambda w, record: (record[0] @ w - record[1]) ** 2, training),
            airig.Cost(lambda w: jnp.exp(log_penalty) * w @ w),
        ],
        constraints=airig.Inequality(lambda w: w.sum() - BUDGET),
        domain=airig.sets.NonNegative(),
    )
    w = airig.solve(problem, jnp.zeros(FEATURES), tol=1e-8).x
    return jnp.mean((validation[0] @ w - validation[1]) ** 2)


error_and_slope = jax.jit(jax.value_and_grad(validation_error))


def main() -> float:
    """Return the learned penalty."""
    jax.config.update("jax_enable_x64", True)
    data = generated()
    optimizer = optax.adam(optax.cosine_decay_schedule(0.4, STEPS), b1=0.5)
    log_penalty = jnp.zeros(())
    state = optimizer.init(log_penalty)
    for step in range(STEPS + 1):
        error, slope = error_and_slope(log_penalty, *data)
        if step % 5 == 0:
            print(
                f"step {step:2}: penalty {np.exp(log_penalty):7.3f}, validation error {error:.5f}"
            )
        update, state = optimizer.update(slope, state)
        log_penalty = optax.apply_updates(log_penalty, update)
    return float(np.exp(log_penalty))


if __name__ == "__main__":
    main()
