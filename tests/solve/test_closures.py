"""Every call sees what its functions close over now, and compiles nothing for new values."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import airig_jax as airig
from airig_jax import Cost, Inequality, Problem
from airig_jax._tracing.programs import Programs

SETTINGS = {"limit": 1.0}
METHOD = airig.AIRIG(0.9, 0.001)


def cost(x):
    return (x - 5) ** 2


def cap(x):
    return x - SETTINGS["limit"]


def by_optax(problem):
    optimizer = airig.constrained(1.0, 1e-9, shared=problem.constraints)
    x = jnp.asarray(9.0)
    return optax.apply_updates(x, optimizer.update(x, optimizer.init(x), x)[0])


def by_steps(problem):
    method = airig.AIRIG(1.0, 1e-9)
    return airig.step(problem, airig.init(problem, 9.0, method), method).last


CALLS = {
    "solve": lambda problem: airig.solve(problem, 0.0).x,
    "vmap": lambda problem: jax.vmap(lambda x0: airig.solve(problem, x0).x)(np.zeros(2))[1],
    "run": lambda problem: airig.run(problem, 9.0, METHOD, 300).last,
    "step": by_steps,
    "baseline": lambda problem: airig.run(problem, 0.0, airig.ProjectedIG(0.5), 3).x,
    "tune": lambda problem: (
        5 - airig.tune(problem, 4.0, 300, gamma0=0.9, eta0=0.001).objective[0, 0] ** 0.5
    ),
    "optax": by_optax,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_changed_global_gives_the_new_answer_and_compiles_nothing(
    name, monkeypatch, compilations
):
    problem = Problem(Cost(cost), Inequality(cap))
    for limit in (1.0, 2, 3.0):
        monkeypatch.setitem(SETTINGS, "limit", limit)
        assert float(CALLS[name](problem)) == pytest.approx(
            limit, abs=1e-5 if name == "solve" else 0.1
        )
        assert limit == 1 or not compilations
        compilations.clear()


def test_an_array_changed_in_place_a_projection_and_a_schedule():
    target, numbers = np.array([3.0, 4.0]), {"upper": 9.0, "gamma": 0.5}
    problem = Problem(
        Cost(lambda x: (x - target) ** 2), domain=lambda x: jnp.minimum(x, numbers["upper"])
    )
    method = airig.AIRIG(lambda k: numbers["gamma"], lambda k: 1.0)
    np.testing.assert_allclose(airig.solve(problem, np.zeros(2)).x, [3, 4], atol=1e-6)
    np.testing.assert_allclose(airig.run(problem, np.zeros(2), method, 1).last, [3, 4])
    target[0] = -2
    numbers.update(upper=1.5, gamma=0.25)
    np.testing.assert_allclose(airig.solve(problem, np.zeros(2)).x, [-2, 1.5], atol=1e-6)
    np.testing.assert_allclose(airig.run(problem, np.zeros(2), method, 1).last, [-1, 1.5])


def test_fresh_lambdas_compile_once_and_leave_nothing_behind(compilations):
    def solve(limit):
        problem = Problem(Cost(lambda x: (x - 5) ** 2), Inequality(lambda x: x - limit))
        assert float(airig.solve(problem, 0.0).x) == pytest.approx(limit, abs=1e-5)

    def objects_after(limits):
        for limit in limits.tolist():
            solve(limit)
        gc.collect()
        return len(gc.get_objects())

    solve(1.0)
    compilations.clear()
    halfway, end = (objects_after(np.linspace(low, low + 2, 30)) for low in (-1, 2))
    assert not compilations
    assert end - halfway < 100


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_closed_over_array_is_an_argument_of_every_program(wrap, monkeypatch):
    A = np.random.default_rng(0).normal(size=(200_000, 4))
    problem = Problem(Cost(wrap(lambda x: jnp.mean((A @ x - 1) ** 2))))
    sizes, call = [], Programs.call

    def measured(self, fn, *arguments, static=()):
        result = call(self, fn, *arguments, static=static)
        program = self._shelf[fn, static, self._options]
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in self._leaves):
            sizes.append(len(program.lower(self._leaves, *arguments).as_text()))
        return result

    monkeypatch.setattr(Programs, "call", measured)
    result = airig.solve(problem, np.zeros(4))
    airig.run(problem, np.zeros(4), METHOD, 1)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, np.ones(len(A)))[0], atol=1e-9)
    assert len(sizes) > 2 and max(sizes) < A.nbytes / 10
