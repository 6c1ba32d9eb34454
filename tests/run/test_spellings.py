"""Problems as users of SciPy and pandas write them, and functions with rules of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.tree_util import Partial

import airig_jax as airig
from airig_jax import Cost, Problem

TARGET, METHOD = np.array([2.0, -3.0, 0.5]), airig.AIRIG(0.5, lambda k: 1.0)
PAIRS, NEAREST = [(0, 1), (-1, None), (None, None)], [1, -1, 0.5]


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


def last(problem, x0):
    """The first step lands on the projection of the target, and the later ones stay there."""
    return airig.run(problem, x0, METHOD, 2).last


@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        tuple(map(list, PAIRS)),
        np.array([(0, 1), (-1, np.inf), (-9, 9)]),
        scipy.optimize.Bounds([0, -1, -np.inf], [1, np.inf, np.inf]),
        scipy.optimize.Bounds(-1, 1),
    ],
)
@pytest.mark.parametrize("x0", [[0, 0, 0], (0.0, 0.0, 0.0)])
def test_scipys_bounds_and_starts(bounds, x0):
    np.testing.assert_allclose(last(Problem(Cost(distance), domain=bounds), x0), NEAREST)


def test_solve_tune_and_checkpoints_take_them_too(tmp_path):
    problem, x0 = Problem(Cost(distance), domain=PAIRS), [0, 0, 0]
    result = airig.solve(problem, x0)
    theirs = scipy.optimize.minimize(distance, x0, bounds=PAIRS).x
    np.testing.assert_allclose(result.x, theirs, atol=1e-5)
    airig.save_state(tmp_path / "state", result.state, problem, x0)
    assert airig.solve(problem, x0, state=airig.load_state(tmp_path / "state", problem, x0)).success
    assert airig.tune(problem, x0, 1, gamma0=[1e-3, 0.5], eta0=1.0).best.gamma0 == 0.5


def test_a_list_stays_a_pytree_if_the_problem_can_take_it_as_one():
    cost = Cost(lambda x: (x[0] - 2) ** 2 + (x[1] + 3) ** 2)
    assert last(Problem(cost, domain=[airig.sets.Box(0, 1), None]), [0, 0]) == [1, -3]
    assert last(Problem(cost, domain=PAIRS[:2]), [0, 0]).tolist() == [1, -1]
    costs = [Cost(lambda x: distance(x["w"])), Cost(lambda x: x["m"] ** 2)]
    nested = Problem(costs, domain={"w": PAIRS, "m": None})
    found = last(nested, {"w": [0, 0, 0], "m": [[1, 2]]})
    assert found["w"].tolist() == NEAREST and found["m"].shape == (1, 2)
    free = Problem(Cost(distance), domain=[(None, None)] * 3)
    np.testing.assert_allclose(last(free, np.zeros(3)), TARGET)


def test_two_lists_are_not_taken_for_two_pairs():
    with pytest.raises(TypeError, match=r"write sets.Box\(lower, upper\)"):
        Problem(domain=([0, 0], [1, 1]))


def test_pandas_as_a_start_and_as_arguments(pd):
    cost = Partial(lambda table, x: distance(table @ x), pd.DataFrame(np.eye(3)))
    np.testing.assert_allclose(last(Problem(Cost(cost)), pd.Series(np.zeros(3))), TARGET)


def test_a_closed_over_table_is_named_with_its_mend(pd):
    table, column = pd.DataFrame(np.eye(3)), pd.Series(TARGET)
    for fn, name in [
        (lambda x: table @ x, "table"),
        (lambda x: x @ table, "table"),
        (lambda x: jnp.dot(table, x), "table"),
        (lambda x: table * x, "table"),
        (lambda x: x - column, "column"),
        (lambda x: column - x, "column"),
        (lambda x: column @ x, "column"),
        (lambda x: x[0] * table[0], "table"),
        (lambda x: jnp.maximum(x, column), "column"),
    ]:
        with pytest.raises((TypeError, ValueError), match=rf"Cost fit.*`{name}`.*to_numpy"):
            airig.solve(Problem(Cost(fn, name="fit")), [0.0, 0.0, 0.0])
    with pytest.raises(TypeError, match=r"domain.*`column`.*to_numpy"):
        last(Problem(domain=lambda x: jnp.minimum(x, column)), TARGET)


@pytest.mark.parametrize(
    ("fn", "mend"),
    [(lambda x: np.exp(x), "jax.numpy"), (lambda x: scipy.sparse.eye_array(3) @ x, "term's data")],
)
def test_other_libraries_get_their_mend(fn, mend):
    with pytest.raises((TypeError, ValueError), match=rf"objective\[0\].*{mend}"):
        last(Problem(Cost(fn)), TARGET)


def entropy_problem(function, backward):
    """Σ exp(x) − 2 x, with the derivative of exp given by a rule."""
    exp = jax.custom_vjp(function)
    exp.defvjp(lambda x: (exp(x), x), lambda x, u: (backward(x, u),))
    return Problem(Cost(lambda x: exp(x) - 2 * x, name="mine"))


def on_the_host(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


def test_solve_follows_a_custom_vjp():
    result = airig.solve(entropy_problem(on_the_host, lambda x, u: u * jnp.exp(x)), np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-5)


def test_a_rule_that_is_not_linear_serves_run_and_tune_and_is_named_by_solve():
    problem = entropy_problem(jnp.exp, lambda x, u: jnp.minimum(u * jnp.exp(x), 3))
    np.testing.assert_allclose(airig.run(problem, np.full(3, 9.0), METHOD, 1).last, 8.5)
    best = airig.tune(problem, np.zeros(3)).best
    np.testing.assert_allclose(airig.run(problem, np.zeros(3), best, 100).last, np.log(2), 1e-2)
    with pytest.raises(TypeError, match=r"Cost mine.*custom_vjp.*custom_jvp, or use run"):
        airig.solve(problem, np.zeros(3))


def test_a_missing_second_derivative_is_named():
    with pytest.raises(TypeError, match=r"Cost mine.*second derivatives.*custom_jvp"):
        airig.solve(entropy_problem(jnp.exp, lambda x, u: u * on_the_host(x)), np.zeros(3))
