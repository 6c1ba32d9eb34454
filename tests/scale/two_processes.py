"""The problem of the sharding tests, and a script that solves it with half of the data."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import airig_jax as airig

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(103, 6)) * (rng.random((103, 6)) < 0.6)
LABELS, WEIGHTS = np.sign(FEATURES.sum(axis=1) + rng.normal(size=103)), rng.uniform(0, 1, 103)
LIMITS = rng.uniform(0, 1, (6, 6))
X0, METHOD = np.zeros(6), airig.AIRIG(0.05, 1.0, r=0.5)


def ridge(x):
    return x @ x / 2


def margin(x, record):
    return 1 - record[1] * (record[0] @ x)


def limit(x, record):
    return record @ x + 0.3 * jnp.linalg.norm(x) - 1


def problem_of(samples, limits, agents, form=np.asarray):
    data = form(FEATURES[samples]), LABELS[samples]
    return airig.Problem(
        [airig.Cost(ridge), airig.Hinge(margin, data, weight=WEIGHTS[samples])],
        airig.Inequality(limit, LIMITS[limits]),
        domain=airig.sets.Box(-1.0, 1.0),
        agents=agents,
    )


def main(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
    )
    half = problem_of(slice(51 * rank, 51 * rank + 51), slice(3 * rank, 3 * rank + 3), agents=3)
    problem = airig.shard(half, jax.make_mesh((4,), ("agents",)), local=True)
    run, solved = airig.run(problem, X0, METHOD, epochs=10), airig.solve(problem, X0)
    answer = {
        "run": run.x.tolist(),
        "status": int(solved.status),
        "objective": float(solved.objective),
        "multipliers": solved.multipliers[0].tolist(),
    }
    print(json.dumps(answer))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
