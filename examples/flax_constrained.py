"""A Flax network that must not fall as its input grows, trained with Adam under that constraint.

A network is not convex in its weights, so aIR-IG's guarantees do not hold here: the constraint is
met in practice, not by proof. Run it with `python -m examples.flax_constrained`.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import airig_jax as airig

BATCHES, BATCH_SIZE, EPOCHS = 8, 16, 300
KNOTS = np.linspace(-1, 1, 41, dtype=np.float32)


class Curve(nn.Module):
    @nn.compact
    def __call__(self, dose: jax.Array) -> jax.Array:
        hidden = nn.tanh(nn.Dense(16, bias_init=nn.initializers.normal(2.0))(5 * dose[..., None]))
        return nn.Dense(1)(hidden)[..., 0]


def response(dose: np.ndarray) -> np.ndarray:
    return np.tanh(6 * dose)


def fall(params: Any, dose: jax.Array) -> jax.Array:
    """Minus the curve's slope at one dose, which must be at most 0."""
    return -jax.grad(Curve().apply, argnums=1)(params, dose)


@jax.jit(static_argnums=0)
def train(optimizer: optax.GradientTransformation, doses: jax.Array, seen: jax.Array) -> Any:
    """The trained curve and its falls, at the knots."""

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        params, state = carry
        grads = jax.grad(lambda p: jnp.mean((Curve().apply(p, batch[0]) - batch[1]) ** 2))(params)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    def epoch(_: int, carry: Any) -> Any:
        return jax.lax.scan(step, carry, (doses, seen))[0]

    params = Curve().init(jax.random.key(0), doses[0])
    params, _ = jax.lax.fori_loop(0, EPOCHS, epoch, (params, optimizer.init(params)))
    return Curve().apply(params, KNOTS), jax.vmap(fall, (None, 0))(params, KNOTS)


def main() -> dict[str, dict[str, float]]:
    """Train with and without the constraint; return each curve's steepest fall and true error."""
    rng = np.random.default_rng(0)
    doses = rng.uniform(-1, 1, (BATCHES, BATCH_SIZE)).astype(np.float32)
    seen = (response(doses) + 0.4 * rng.normal(size=doses.shape)).astype(np.float32)

    adam = optax.adam(optax.cosine_decay_schedule(0.02, BATCHES * EPOCHS))
    rising = airig.constrained(
        adam, agents=BATCHES, shared=airig.Inequality(fall, KNOTS), multiplier_rate=0.01
    )
    figures = {}
    for name, optimizer in {"free": adam, "constrained": rising}.items():
        curve, falls = map(np.asarray, train(optimizer, doses, seen))
        steepest, error = float(falls.max()), float(np.mean((curve - response(KNOTS)) ** 2) ** 0.5)
        print(f"{name:12} steepest fall {steepest:7.4f}   error from the true curve {error:.4f}")
        figures[name] = {"fall": steepest, "error": error}
    return figures


if __name__ == "__main__":
    main()
