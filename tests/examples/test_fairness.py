import cvxpy as cp
import jax
import numpy as np
import optax
import pytest

import airig_jax as airig
from examples import fairness


def gaps(people, w):
    features, labels, positives = people
    overall = features[labels > 0].mean(axis=0)
    return np.stack([features[positives[g]].mean(axis=0) - overall for g in positives]) @ w


def objective(people, x):
    margins = people.labels * (people.features @ x["w"] + x["b"])
    return np.logaddexp(0, -margins).mean() + fairness.RIDGE * x["w"] @ x["w"]


def assert_agrees_with_cvxpy(people, results):
    w, b = cp.Variable(people.features.shape[1]), cp.Variable()
    losses = cp.logistic(-cp.multiply(people.labels, people.features @ w + b))
    total = cp.sum(losses) + len(people.labels) * fairness.RIDGE * cp.sum_squares(w)
    reference = cp.Problem(cp.Minimize(total), [cp.abs(gaps(people, w)) <= fairness.LIMIT])
    optimum = reference.solve(cp.CLARABEL) / len(people.labels)
    free, fair = jax.device_get((results["free"].x, results["fair"].x))
    assert objective(people, fair) == pytest.approx(optimum, rel=1e-5)
    assert abs(gaps(people, fair["w"])).max() <= fairness.LIMIT + 1e-6
    assert abs(gaps(people, free["w"])).max() > 2 * fairness.LIMIT


def test_the_default_agrees_with_cvxpy(tmp_path):
    results = fairness.main(["--plot", str(tmp_path / "rates.png")])
    assert_agrees_with_cvxpy(fairness.generated(), results)
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")


def test_adult_agrees_with_cvxpy(data_folder, tmp_path):
    path = str(data_folder / "csv/adult-train.csv")
    people = fairness.read_adult(path)
    assert (len(people.labels), (people.labels > 0).sum()) == (32_561, 7_841)
    found = fairness.main([path, "--plot", str(tmp_path / "adult.png")])
    assert_agrees_with_cvxpy(people, found)


def test_adam_with_multipliers_comes_close_to_solve():
    people, batches, epochs = fairness.generated(), 10, 200
    problem, x0 = fairness.build(people)
    optimizer = airig.constrained(
        optax.adam(optax.cosine_decay_schedule(0.05, batches * epochs)),
        agents=batches,
        shared=problem.constraints,
        multiplier_rate=0.01,
    )

    def batch_cost(x, batch):
        return jax.vmap(fairness.loss, (None, 0))(x, batch).sum() + fairness.ridge(x) / batches

    def step(carry, batch):
        x, state = carry
        updates, state = optimizer.update(jax.grad(batch_cost)(x, batch), state, x)
        return (optax.apply_updates(x, updates), state), None

    order = np.random.default_rng(0).permuted(np.tile(np.arange(600), (epochs, 1)), axis=1)
    stream = [column[order.reshape(batches * epochs, -1)] for column in problem.objective[0].data]
    start = jax.tree.map(np.asarray, x0)
    x, _ = jax.device_get(jax.lax.scan(step, (start, optimizer.init(start)), stream)[0])
    optimum = float(airig.solve(problem, x0).objective)
    assert objective(people, x) == pytest.approx(optimum, abs=1e-2)
    assert abs(gaps(people, x["w"])).max() <= fairness.LIMIT + 1e-2


def test_names_from_a_file_are_drawn_as_plain_text(tmp_path):
    rates = fairness.generated().positives.mean().to_frame().rename(index={"group 0": r"$\oops$"})
    fairness.plot(rates, tmp_path / "rates.svg")
    assert r"$\oops$" in (tmp_path / "rates.svg").read_text()
