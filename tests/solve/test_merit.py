"""ψ and what is measured at one point: derivatives, units, the certificate and the logbook."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from airig_jax._problem.problem import prepare
from airig_jax._problem.result import History
from airig_jax._solve.constants import HISTORY_SLOTS, Precision
from airig_jax._solve.loop import in_current_units
from airig_jax._solve.merit.merit import Merit
from airig_jax._solve.merit.model import Model
from airig_jax._solve.start import cold_core, first_state
from airig_jax._solve.state import Phase
from airig_jax._solve.systems.dense import Dense
from airig_jax._solve.verdicts.certificates import certificate
from airig_jax._solve.verdicts.logbook import noted, with_entry

rng = np.random.default_rng(0)
G, H, TARGET = rng.normal(size=(40, 5)), rng.uniform(0.1, 1, 40), 3 * rng.normal(size=5)
X, ONES, TOL = rng.normal(size=5), np.ones(5), np.float64(1e-6)


def plane(x, record):
    return record[0] @ x - record[1]


def in_units(merit, state):
    return in_current_units(merit, state, np.True_)


def first(merit, x, multipliers=None):
    core = cold_core(merit, x)
    if multipliers is not None:
        core = core._replace(multipliers=multipliers, warm=np.True_)
    return first_state(merit, core, np.int32(Phase.OPTIMISE))


# Derivatives

PROBLEMS = {
    "terms": airig.Problem(
        [
            airig.Cost(lambda x, r: jax.nn.softplus(plane(x, r)), (G, H)),
            airig.Hinge(plane, (G, H), H),
            airig.Absolute(lambda x: x - 1),
        ],
        [airig.Inequality(lambda x: x @ x - 1), airig.Equality(jnp.sum)],
        airig.sets.Box(-3.0, 3.0),
    ),
    "nested kinks": airig.Problem(
        airig.Cost(lambda x: jnp.abs(G @ x - H).max() ** 2),
        airig.Inequality(lambda x, r: jnp.linalg.norm(r * x - 1) + x @ x - 2, G),
        airig.sets.L1Ball(9.0),
    ),
    "norms of single variables": airig.Problem(
        airig.Cost(lambda x, r: r[1] * jnp.linalg.norm(x - r[0]), (G, H)),
        airig.Inequality(lambda x, r: plane(x, r) + jnp.linalg.norm(r[0] * x[::-1] - 1), (G, H)),
    ),
    "norms of mixed variables": airig.Problem(
        airig.Cost(lambda x, r: jnp.linalg.norm(r * x - x[::-1]), G),
        airig.Inequality(lambda x, r: jnp.linalg.norm(r * (G[:5] @ x)) - 1, G),
    ),
    "a set": airig.Problem(
        airig.Cost(lambda x: jnp.exp(x - TARGET)),
        domain=lambda x: x / jnp.maximum(jnp.linalg.norm(x), 1),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_with_the_slopes_for_multipliers_the_newton_matrix_is_the_hessian(name):
    direction, step = TARGET / 3, 1e-6

    @jax.jit
    def around(problem, x):
        merit = Merit(problem)
        state, system = in_units(merit, first(merit, x)), Dense(merit)

        def at(x):
            moved = state._replace(x=x)
            model = Model(merit, moved, merit.leaves(x), merit.roundings(state, TOL))
            product = model.product(jnp.asarray(direction))
            solved = system.factor(model, jnp.ones(5), np.True_).solve(product + direction, 1)[0]
            return model.gradient(), product, solved

        return jax.lax.map(at, 2 * x[None] + step * np.outer([1, 0, -1], direction))

    gradients, products, solved = jax.device_get(around(*prepare(PROBLEMS[name], X)))
    np.testing.assert_allclose(products[1], (gradients[0] - gradients[2]) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(solved[1], direction, rtol=1e-8)


@pytest.mark.parametrize(
    ("z", "entrywise"),
    [
        (lambda x, r: r * x - 1, True),
        (lambda x, r: (r - x[np.array([4, 4, 0, 1, 2])]) / 2, True),
        (lambda x, r: jnp.concatenate([r * x, x[:2]]), True),
        (lambda x, r: r * (x - x[::-1]), False),
        (lambda x, r: r * x.sum(), False),
        (lambda x, r: r * jnp.cumsum(x), False),
        (lambda x, r: r * jax.nn.relu(x - x[0]), False),
    ],
)
def test_a_norm_is_entrywise_only_if_no_entry_mixes_variables(z, entrywise):
    problem, _ = prepare(airig.Problem(airig.Cost(lambda x, r: jnp.linalg.norm(z(x, r)), G)), X)
    (part,) = Merit(problem).terms
    assert (len(part.sites) - 1 in part.entrywise) == entrywise


# Units and certificates


@jax.jit
def _examined(problem, x, multipliers):
    merit = Merit(problem)
    state = in_units(merit, first(merit, x, [multipliers]))
    model = Model(merit, state, merit.leaves(x), merit.roundings(state, TOL))
    found = certificate(model, state, TOL)
    return state, found


def projection(rows=(G, H), units=ONES, x=0 * X, u=0 * H):
    """The state and the certificate, for the point of a polyhedron that is nearest a target."""
    cost = airig.Cost(lambda x: jnp.sum((x * units - TARGET) ** 2) / 2)
    problem = airig.Problem(cost, airig.Inequality(plane, rows))
    return jax.device_get(_examined(*prepare(problem, x), u[:, None, None]))


def test_scaling_undoes_the_units_of_rows_and_variables():
    rows, columns = 10 ** rng.uniform(-5, 5, (40, 1)), 10 ** rng.uniform(-5, 5, 5)
    scales = projection((G * rows * columns, H * rows[:, 0]), columns)[0].scales
    scaled = G * rows * columns * scales.units / scales.steepness[0][:, 0]
    assert np.ptp(np.log10(np.linalg.norm(scaled, axis=1))) < 1
    assert np.ptp(np.log10(scales.units * columns)) < 1


def test_a_variable_that_no_row_touches_gets_its_unit_from_the_cost():
    units = np.array([1, 1, 1, 1, 1e-6])
    found = projection((G * (units == 1), H), units)[0].scales.units
    assert 1e5 < found[4] / found[0] < 1e8


def test_a_certificate_is_the_kkt_residual():
    u = rng.uniform(0, 1, 40)
    found = projection(x=X, u=u)[1]
    objective, rows, gradient = np.sum((X - TARGET) ** 2) / 2, G @ X - H, X - TARGET + u @ G
    np.testing.assert_allclose(found.residual, gradient)
    np.testing.assert_allclose([found.objective, found.violation], [objective, rows.max()])
    assert found.gap == pytest.approx(u @ np.abs(rows) / (1 + objective))
    assert found.stationarity >= np.abs(gradient).max() / (1 + np.abs(X - TARGET).max()) - 1e-9


@pytest.mark.parametrize(("room", "proved"), [(-1e-3, True), (1e-3, False)])
def test_rows_that_cancel_prove_infeasibility_only_without_room(room, proved):
    rows = np.r_[[G[0], -2 * G[0]], G[2:]], np.r_[1 + room, -2, H[2:]]
    found = projection(rows, u=np.r_[2.0, 1, np.zeros(38)])[1]
    assert found.farkas.proves_infeasibility(Precision.of(X.dtype)) == proved


# The logbook


@pytest.mark.parametrize(
    ("objective", "final", "kept"),
    [(-1.0, False, True), (1e3, False, False), (1e3, True, True), (np.nan, True, False)],
)
def test_a_point_is_kept_if_it_is_better_or_bears_a_finite_verdict(objective, final, kept):
    (state, found), note = projection(), jax.jit(noted)
    logbook = note(state, state.multipliers, found, np.True_, np.False_, TOL)
    found = found._replace(objective=np.float64(objective), finite=np.isfinite(objective))
    state = state._replace(x=X, logbook=logbook)
    best = note(state, state.multipliers, found, np.True_, np.bool_(final), TOL).best
    np.testing.assert_array_equal(best.x, kept * X)


def test_the_history_lasts_for_any_budget_and_ends_with_the_last_epoch():
    def entered(logbook, epoch):
        return with_entry(logbook, History(epoch, TOL, TOL, TOL)), None

    every = np.geomspace(1, 2**30, 3000).astype(np.int32)
    logbook = jax.device_get(jax.lax.scan(entered, projection()[0].logbook, every)[0])
    epochs = logbook.history.epoch[: logbook.entries]
    assert epochs[0] == 1 and epochs[-1] == 2**30 and 200 < len(epochs) < HISTORY_SLOTS
    assert (np.diff(epochs) > 0).all() and (epochs[100:] / epochs[99:-1]).max() < 1.4
