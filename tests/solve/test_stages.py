"""The stages of `solve`, each by itself."""

import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import airig_jax as airig
from airig_jax import Status
from airig_jax._incremental.chunks import timed_chunks
from airig_jax._problem.problem import prepare
from airig_jax._problem.selection import sum_over_selected
from airig_jax._solve import arrays, constants, flow, lifecycle, multipliers, newton
from airig_jax._solve.certificates import measure
from airig_jax._solve.jacobians import forces_of
from airig_jax._solve.lagrangian import Lagrangian
from airig_jax._solve.line import Line, attempted, line_minimum, shortened
from airig_jax._solve.logbook import with_entry
from airig_jax._solve.merit import Merit
from airig_jax._solve.penalties import BarrierPenalty, DistancePenalty, IntervalPenalty
from airig_jax._solve.phases import TRANSITIONS, Events, Phase, code, next_phase
from airig_jax._solve.scaling import in_current_units
from airig_jax._solve.state import Move, Point

rng = np.random.default_rng(0)
G, H, TARGET = rng.normal(size=(40, 5)), rng.uniform(0.1, 1, 40), 3 * rng.normal(size=5)
BOTH_WAYS = pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["host", "program"])


@pytest.fixture(autouse=True)
def as_the_engine_does():
    with np.errstate(all="ignore"):
        yield


def distance(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def plane(x, record):
    return record[0] @ x - record[1]


def staged(rows=(G, H), cost=distance, x=np.zeros(5)):  # noqa: B008
    """A projection onto a polyhedron, evaluated and scaled at x."""
    problem = airig.Problem(airig.Cost(cost), airig.Inequality(plane, rows))
    lagrangian = Lagrangian(prepare(problem, x)[0])
    state = lifecycle.first_state(lagrangian, lifecycle.cold_core(lagrangian, x), polish=True)
    state = state._replace(point=Point(x, *lagrangian.values(x)))
    jacobians = lagrangian.jacobians(x)
    state = in_current_units(lagrangian, state, jacobians, np.True_)
    return state, Merit(lagrangian, state.subproblem, state.scales, state.course), jacobians


def psi(merit, x):
    return (
        np.sum((x - TARGET) ** 2 / 2)
        + merit.penalties[0].rho[:, 0] @ np.maximum(G @ x - H, 0) ** 2 / 2
    )


def measured(state, merit, jacobians, u=None):
    if u is not None:  # a check takes the multipliers as they are
        given = state.subproblem._replace(multipliers=u), state.scales
        merit = Merit(merit.lagrangian, *given, state.course._replace(phase=code(Phase.CHECK)))
    return measure(merit, state.point, jacobians, state.curvature.diagonal, np.float64(1e-6))


# Phases


def test_the_table_in_the_manual_is_the_one_in_the_code():
    text = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\| `([A-Z_]+)` \| `(\w+)` \| `([A-Z_]+)` \|", text, re.MULTILINE)
    rows = [(phase.name, e, to.name) for phase, rows in TRANSITIONS.items() for e, to in rows]
    assert shown == rows


@BOTH_WAYS
def test_the_first_row_that_fits_decides(way):
    follow = way(next_phase)

    def after(phase, *happened):
        events = Events(*(np.bool_(name in happened) for name in Events._fields[:-1]))
        return int(follow(code(phase), events))

    assert after(Phase.POLISH) == after(Phase.POLISH, "feasible") == Phase.POLISH
    assert after(Phase.POLISH, "promising", "stalled") == Phase.CHECK
    assert after(Phase.CHECK, "not_finite") == Phase.POLISH
    for phase, event in itertools.product(Phase, Events._fields[:-1]):
        solved = after(phase, event) == Status.SOLVED
        assert solved == ((phase, event) == (Phase.CHECK, "confirmed"))


# Arithmetic and control flow


@BOTH_WAYS
@pytest.mark.parametrize(("size", "dtype"), [(3, "f8"), (700, "f8"), (300_001, "f4")])
def test_reductions(way, size, dtype):
    a = (rng.random(size) - 2).astype(dtype)
    several = way(lambda a: arrays.reduced([a, a * a], [a, -a]))(a)
    single = way(lambda a: [arrays.reduced([a])[0], arrays.reduced(peaks=[a])[0]])(a)
    exact = a.astype(float)
    expected = [exact.sum(), exact @ exact, a.max(), -a.min(), exact.sum(), a.max()]
    np.testing.assert_allclose([*several, *single], expected, rtol=30 * np.finfo(dtype).eps)
    a[1] = np.nan
    assert np.isnan(way(lambda a: arrays.reduced(peaks=[a]))(a))


def collatz(n):
    def step(carry):
        n, count, seen = carry
        n = flow.when(n % 2 == 1, lambda: 3 * n + 1, n // 2)
        return n, count + 1, flow.choose(n == 5, lambda: np.True_, seen)

    return flow.while_loop(lambda carry: carry[0] > 1, step, (n, np.float64(0), np.False_))[1:]


def test_loops_and_branches_agree_on_the_host_in_a_program_and_in_a_batch():
    starts, expected = np.array([27, 8, 1], np.int32), [(111, True), (3, False), (0, False)]
    assert [collatz(n) for n in starts] == [jax.jit(collatz)(n) for n in starts] == expected
    assert list(zip(*jax.vmap(collatz)(starts), strict=True)) == expected


@pytest.mark.parametrize("count", [100, 40_000])
@pytest.mark.parametrize("share", [0, 0.02, 1])
def test_each_selected_place_is_visited_once(count, share):
    selected = rng.random(count) < share

    def visits(indices, real):
        return jnp.zeros(count).at[indices].add(real)

    total = jax.jit(lambda s: sum_over_selected(visits, jnp.zeros(count), s, 48))(selected)
    np.testing.assert_array_equal(total, selected)


def test_chunks_grow_to_a_fifth_of_a_second_and_stop_at_the_deadline():
    now, sizes = [0.0], []
    for size in timed_chunks(lambda: np.inf, 0.5, lambda: now[0]):
        sizes.append(size)
        now[0] += size / 1024
    assert sizes == [1, 8, 64, 204, 204, 31]


# Penalties


@jax.jit
def onto_ball(point, change):
    return jax.jvp(airig.sets.Ball(), (point,), (change,))


ROWS, SLOPES = -rng.uniform(0.1, 1, (2, 6)), 0.05 * rng.normal(size=(2, 6))
PLAIN = IntervalPenalty(rng.uniform(0, 2, (2, 6)), np.full((2, 6), 1.5), 0.0, 1.0)
PENALTIES = {
    "interval": PLAIN,
    "barrier": BarrierPenalty(PLAIN, np.float64(0.1), np.full((1, 6), 0.8)),
    "distance": DistancePenalty(rng.normal(size=(2, 6)), np.full((2, 6), 3.0), onto_ball),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penaltys_change_force_and_stiffness_are_consistent(name):
    penalty, h = PENALTIES[name], 1e-5
    lengths = (np.arange(400) + 0.5) / 400
    integral = np.mean([np.sum(penalty.force(ROWS + t * SLOPES) * SLOPES) for t in lengths])
    assert np.sum(penalty.change(ROWS, SLOPES)) == pytest.approx(integral, rel=1e-4)
    ahead, here, behind = (penalty.along(ROWS + t * SLOPES, SLOPES) for t in (h, 0, -h))
    assert np.sum(here[1]) == pytest.approx(float(np.sum(ahead[0] - behind[0])) / (2 * h), rel=1e-5)


def test_a_row_that_left_its_interval_keeps_the_secant_to_its_guess():
    penalty = IntervalPenalty(np.zeros(4), np.full(4, 10.0), 0.0, 1.0)
    u, stiffness = penalty.respond(np.array([0.05, -0.1, -0.1, 0.3]), np.array([0, 0, 0.25, 0.5]))
    np.testing.assert_allclose([u, stiffness], [[0.5, 0, 0, 1], [10, 0, 2, 2]])


# Stages


def test_scaling_undoes_the_units_of_rows_and_variables():
    rows, columns = 10 ** rng.uniform(-5, 5, (40, 1)), 10 ** rng.uniform(-5, 5, 5)
    state, *_ = staged((G * rows * columns, H * rows[:, 0]), lambda x: distance(x * columns))
    scaled = G * rows * columns * state.scales.variables * np.sqrt(state.scales.rows[0])
    np.testing.assert_allclose(np.linalg.norm(scaled, axis=1), 1)
    assert np.ptp(np.log10(state.scales.variables * columns)) < 1


def test_a_variable_that_no_row_touches_gets_its_unit_from_the_cost():
    units = np.array([1, 1, 1, 1, 1e-6])
    state, *_ = staged((G * (units == 1), H), lambda x: distance(x * units))
    assert 1e5 < state.scales.variables[4] / state.scales.variables[0] < 1e8


def test_the_line_search_finds_the_minimum_of_the_model():
    state, merit, _ = staged()
    line = Line(state.point.rows, [G @ TARGET[:, None]], *np.array([-1, 1, -1]) * (TARGET @ TARGET))
    found = line_minimum(merit.along, line, np.float64(1), np.float64(1e3), 1e-9)
    assert found == pytest.approx(
        scipy.optimize.minimize_scalar(lambda t: psi(merit, t * TARGET)).x
    )


@pytest.mark.parametrize("dense_limit", [5, 0], ids=["dense", "matrix-free"])
def test_newton_steps_minimise_the_merit_function(dense_limit, monkeypatch):
    monkeypatch.setattr(constants, "DENSE_LIMIT", dense_limit)
    state, merit, jacobians = staged(cost=lambda x: distance(x) + 0 * x[:dense_limit].sum())
    point, proposal = state.point, state.proposal
    for _ in range(10):
        gradient = point.cost_gradient + forces_of(jacobians, merit.multipliers(point.rows))[0]
        memory = proposal.guesses, np.float64(1e-3), state.curvature, np.int32(50)
        proposal, _ = newton.proposed(merit, point, jacobians, gradient, *memory, state.proposal)
        trial = attempted(merit, point, proposal.step, code(Move.NEWTON))
        assert trial.gain == pytest.approx(
            psi(merit, point.x) - psi(merit, trial.point.x), abs=1e-9
        )
        point = trial.point
    best = scipy.optimize.minimize(lambda x: psi(merit, x), np.zeros(5), tol=1e-10).x
    np.testing.assert_allclose(point.x, best, atol=1e-5)


def test_a_step_that_overshoots_is_refused_and_shortened():
    state, merit, _ = staged()
    step = state.proposal.step._replace(
        direction=TARGET,
        length=np.float64(50),
        slopes=[G @ TARGET[:, None]],
        descent=-TARGET @ TARGET,
    )
    trial = attempted(merit, state.point, step, code(Move.NEWTON))
    assert not trial.accepted and trial.finite and trial.point is state.point
    assert 5 <= shortened(step, trial.gain).length <= 25


def test_a_measurement_is_the_kkt_residual():
    x, u = rng.normal(size=5), rng.uniform(0, 1, (40, 1))
    found = measured(*staged(x=x), [u])
    objective, rows, gradient = distance(x), G @ x - H, x - TARGET + u[:, 0] @ G
    np.testing.assert_allclose(found.gradient, gradient)
    np.testing.assert_allclose([found.objective, found.violation], [objective, rows.max()])
    assert found.gap == pytest.approx(u[:, 0] @ np.abs(rows) / (1 + objective))
    assert found.stationarity >= np.abs(gradient).max() / (1 + np.abs(x - TARGET).max()) - 1e-9


@pytest.mark.parametrize(("room", "proved"), [(-1e-3, True), (1e-3, False)])
def test_rows_that_cancel_prove_infeasibility_only_without_room(room, proved):
    state, merit, jacobians = staged((np.array([G[0], -2 * G[0]]), np.array([1 + room, -2])))
    found = measured(state, merit, jacobians, [np.array([[2.0], [1.0]])])
    assert found.farkas.proves_infeasibility(merit.lagrangian.precision) == proved


@pytest.mark.parametrize(("steps", "factor"), [(3, 5), (constants.MOST_INNER_STEPS, 1 / 5)])
def test_an_update_raises_rho_unless_newtons_method_could_not_finish(steps, factor):
    state, merit, jacobians = staged(x=TARGET)
    found, inner = measured(state, merit, jacobians), state.inner._replace(steps=np.int32(steps))
    given = state.subproblem, state.scales.rho, inner, state.outer, found, np.float64(1e-6)
    new, outer = multipliers.updated(merit.lagrangian, code(Phase.POLISH), *given, np.False_)
    assert new.rho == pytest.approx(factor * state.subproblem.rho) and outer.updates == 1
    assert new.multipliers[0].any() == (factor > 1)


def test_the_history_lasts_for_any_budget_and_ends_with_the_last_epoch():
    state, merit, jacobians = staged()
    logbook, found = state.logbook, measured(state, merit, jacobians)
    for epoch in np.geomspace(1, 2**30, 3000).astype(np.int32):
        logbook = with_entry(logbook, epoch, found)
    epochs = logbook.history.epoch[: logbook.entries]
    assert epochs[0] == 1 and epochs[-1] == 2**30 and 200 < len(epochs) < 256
    assert (np.diff(epochs) > 0).all() and (epochs[100:] / epochs[99:-1]).max() < 1.4
