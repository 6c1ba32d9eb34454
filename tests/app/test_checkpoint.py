import json
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import Mesh

import airig_jax as airig
from airig_jax._problem.problem import prepare
from airig_jax._solve.merit.merit import Merit
from airig_jax._solve.state import Survey, opened
from tests.fixtures import stored
from tests.solve.families import assert_solved

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Exact in binary, so that the fixtures' fingerprints hold on every machine.
TARGETS = (np.arange(42).reshape(14, 3) * 5 % 11 - 2) / 4
X0 = {"u": np.zeros(2), "v": np.zeros(())}
METHOD = airig.AIRIG(0.05, 1.0)


def distance(x, target):
    return jnp.sum((jnp.append(x["u"], x["v"]) - target) ** 2) / 2


def excess(x):
    return x["v"]


def budget(x):
    return x["u"].sum() - 1


def problem(targets=TARGETS, weight=7.0, limit=budget, upper=4.0, **others):
    return airig.Problem(
        [airig.Cost(distance, targets), airig.Hinge(excess, weight=weight)],
        airig.Inequality(limit),
        **{"domain": airig.sets.Box(-4.0, upper), "agents": 5} | others,
    )


def assert_optimal(result):
    mean = TARGETS.mean(axis=0)
    assert result.success
    np.testing.assert_allclose(result.x["u"], mean[:2] - (mean[:2].sum() - 1) / 2, atol=1e-5)
    np.testing.assert_allclose(result.x["v"], mean[2] - 7 / 14, atol=1e-5)


@pytest.fixture
def saved():
    airig.save_state("saved", airig.init(problem(), X0, METHOD), problem(), X0)
    return Path("saved")


def test_checkpoints_of_format_version_1_resume():
    state = airig.load_state(FIXTURES / "checkpoint-v1-solve.npz", problem(), X0)
    assert state.epochs > 0
    assert_optimal(airig.solve(problem(), X0, state=state))
    state = airig.load_state(FIXTURES / "checkpoint-v1-run.npz", problem(), X0, METHOD)
    resumed = airig.run(problem(), X0, METHOD, 7, state=state)
    chex.assert_trees_all_close(resumed.x, airig.run(problem(), X0, METHOD, 10).x, rtol=1e-10)


@pytest.mark.parametrize("sharded", [False, True])
def test_resuming_from_a_file_changes_nothing(sharded):
    def build():
        mesh = Mesh(np.array(jax.devices()), ("agents",))
        return airig.shard(problem(), mesh) if sharded else problem()

    airig.save_state("state", airig.run(build(), X0, METHOD, 3).state, build(), X0)
    state = airig.load_state("state", build(), X0, METHOD)
    resumed = airig.run(build(), X0, METHOD, 7, state=state)
    chex.assert_trees_all_equal(resumed.state, airig.run(build(), X0, METHOD, 10).state)

    stopped = airig.solve(build(), X0, time_limit=0)
    assert not stopped.success
    airig.save_state("state", stopped.state, build(), X0)
    resumed = airig.solve(build(), X0, state=airig.load_state("state", build(), X0))
    whole = airig.solve(build(), X0)
    assert_optimal(resumed)
    chex.assert_trees_all_equal((resumed.x, resumed.epochs), (whole.x, whole.epochs))


def altered(path, header=(), without=lambda name: False, **arrays):
    with np.load(path) as file:
        text = json.dumps(json.loads(file["header"].tobytes()) | dict(header))
        kept = {name: array for name, array in file.items() if not without(name)}
    np.savez("altered", **kept | arrays | {"header": np.frombuffer(text.encode(), "u1")})
    return "altered.npz"


def on_mesh(problem, devices):
    return airig.shard(problem, Mesh(np.array(jax.devices()[:devices]), ("agents",)))


@pytest.mark.parametrize(
    "change",
    [
        lambda: (altered("state", {"exact": {"revision": 0}}), problem()),
        lambda: (altered("state", without=lambda name: "exact.path" in name), problem()),
        lambda: (altered("state", **{"exact.x": np.zeros(7)}), problem()),
        lambda: ("state", problem(agents=2)),
        lambda: ("state", on_mesh(problem(), 3)),
    ],
    ids=["another solver", "fewer fields", "other shapes", "other agents", "sharded"],
)
def test_a_solve_goes_on_from_the_core_when_the_exact_block_does_not_fit(change):
    stopped = airig.solve(problem(), X0, max_epochs=12)
    airig.save_state("state", stopped.state, problem(), X0)
    path, other = change()
    state = airig.load_state(path, other, X0)
    before, after = opened(stopped.state), opened(state)
    assert after.course.survey == Survey.WARM and before.multipliers[1].any()
    chex.assert_trees_all_equal(*((s.x, s.work, s.logbook.history) for s in (before, after)))
    chex.assert_trees_all_close(before.multipliers, after.multipliers, atol=1e-14)
    resumed = airig.solve(other, X0, state=state)
    assert_optimal(resumed)
    np.testing.assert_array_equal(
        resumed.history.epoch[: len(stopped.history.epoch)], stopped.history.epoch
    )


def test_another_platform_and_its_default_agents_are_no_obstacle(monkeypatch):
    def build():
        return problem(np.tile(TARGETS, (8000, 1)), weight=7.0 * 8000, agents=None)

    on_cpu = build()
    airig.save_state("state", airig.solve(on_cpu, X0, max_epochs=5).state, on_cpu, X0)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        elsewhere = build()
        state = airig.load_state("state", elsewhere, X0)
    assert elsewhere.agents != on_cpu.agents
    assert_optimal(airig.solve(elsewhere, X0, state=state))


def test_a_damaged_core_is_refused():
    airig.save_state("state", airig.solve(problem(), X0).state, problem(), X0)
    for path in (
        lambda: altered("state", without=lambda name: name == "core.rho"),
        lambda: altered("state", **{"core.x": np.zeros(7)}),
    ):
        with pytest.raises(ValueError, match="damaged"):
            airig.load_state(path(), problem(), X0)


@pytest.mark.parametrize("name", stored.PROBLEMS)
def test_version_1_keeps_its_point_multipliers_work_and_history(name):
    path, (given, x0) = FIXTURES / f"checkpoint-v1-{name}.npz", stored.PROBLEMS[name]()
    state = opened(loaded := airig.load_state(path, given, x0))
    with np.load(path) as old:
        source = "state." if old["state.status"] < 0 else "state.best."
        np.testing.assert_allclose(state.x, old[source + "x"], atol=1e-2)
        hinge = Merit(prepare(given, x0)[0]).terms[1]
        rows = hinge.public(state.multipliers[0]), old[source + "multipliers.rows.0"]
        np.testing.assert_allclose(*map(hinge.term.without_padding, rows), atol=1e-14)
        np.testing.assert_array_equal(
            state.logbook.history.objective, old["state.history.objective"]
        )
        assert state.course.survey == Survey.WARM
        assert state.work.newton_steps == old["state.work.newton_steps"] > 0
    resumed, cold = airig.solve(given, x0, state=loaded), airig.solve(given, x0)
    assert (
        resumed.success
        and resumed.work.newton_steps - state.work.newton_steps < cold.work.newton_steps
    )
    np.testing.assert_allclose(resumed.objective, cold.objective, rtol=1e-5)


def test_checkpoints_of_format_version_2_resume():
    given, x0 = stored.with_sets()
    resumed = airig.solve(
        given, x0, state=airig.load_state(FIXTURES / "checkpoint-v2-sets.npz", given, x0)
    )
    assert resumed.success and resumed.epochs > 20
    np.testing.assert_allclose(resumed.objective, airig.solve(given, x0).objective, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "epochs", "optimum"),
    [
        ("sharded", 12, 51.222235),
        ("kinks", 24, 37.516531),
        ("guarded", 30, -14.270588),
        ("chain", 18, 608.779907),
    ],
)
def test_version_2_from_an_earlier_solver_goes_on_to_the_optimum(name, epochs, optimum):
    given, x0 = stored.VERSION_2[name]()
    state = airig.load_state(FIXTURES / f"checkpoint-v2-{name}.npz", given, x0)
    assert state.epochs == epochs
    resumed = airig.solve(given, x0, state=state)
    assert_solved(resumed, optimum)
    assert resumed.epochs > epochs


def test_version_2_of_run_goes_on_with_the_same_iterates():
    given, x0 = stored.with_sets()
    state = airig.load_state(FIXTURES / "checkpoint-v2-run.npz", given, x0, METHOD)
    resumed = airig.run(given, x0, METHOD, 7, state=state)
    chex.assert_trees_all_close(resumed.x, airig.run(given, x0, METHOD, 10).x, rtol=1e-10)


@pytest.mark.parametrize("name", ["sets", "kinks", "guarded"])
def test_the_core_holds_the_multipliers_of_every_kind_of_corner(name):
    given, x0 = stored.VERSION_2[name]()
    stopped = airig.solve(given, x0, max_epochs=12)
    airig.save_state("state", stopped.state, given, x0)
    state = airig.load_state(altered("state", {"exact": None}), given, x0)
    multipliers = (opened(each).multipliers for each in (stopped.state, state))
    chex.assert_trees_all_close(*multipliers, atol=1e-14)
    assert_solved(airig.solve(given, x0, state=state), float(airig.solve(given, x0).objective))


def test_a_methods_memory_is_kept():
    method = airig.SAGA(0.01, projection=airig.sets.Box(-0.5, 0.5))
    state = airig.step(problem(), airig.init(problem(), X0, method), method)
    airig.save_state("state", state, problem(), X0)
    chex.assert_trees_all_equal(airig.load_state("state", problem(), X0, method), state)
    with pytest.raises(ValueError, match="another method"):
        airig.load_state("state", problem(), X0, METHOD)
    with pytest.raises(ValueError, match="a state of 'run', not of 'solve'"):
        airig.load_state("state", problem(), X0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"targets": TARGETS + 1e-12 * (np.arange(42).reshape(14, 3) == 17)}, "the data"),
        ({"targets": TARGETS[::-1]}, "the data"),
        ({"weight": 7.5}, "the weights"),
        ({"upper": 5.0}, "the domain"),
        ({"agents": 2}, "the number of agents"),
        ({"nonnegative": True}, "the nonnegative mask"),
        ({"limit": lambda x: x["u"].sum() - 1.000001}, r"the function of constraints\[0\]"),
    ],
)
def test_another_problem_is_refused(saved, change, cause):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: it differs in {cause}"):
        airig.load_state(saved, problem(**change), X0, METHOD)
    assert saved.read_bytes() == before


def test_another_dtype_is_refused(saved):
    with pytest.raises(ValueError, match="dtype"):
        airig.load_state(saved, problem(), jax.tree.map(np.float32, X0), METHOD)


def test_the_same_function_with_other_rounding_is_accepted(saved):
    rewritten = problem(limit=lambda x: (x["u"][1] / 3 - 1 / 3 + x["u"][0] / 3) * 3)
    assert airig.load_state(saved, rewritten, X0, METHOD).epoch == 0


def product(x, record):
    return record @ x


def test_sparse_data_and_projection_functions_are_fingerprinted():
    def build(matrix, domain=jnp.abs):
        return airig.Problem(airig.Hinge(product, scipy.sparse.csr_array(matrix)), domain=domain)

    x0, matrix = np.zeros(3, np.float32), np.eye(3)
    airig.save_state("state", airig.init(build(matrix), x0, METHOD), build(matrix), x0)
    assert airig.load_state("state", build(matrix), x0, METHOD).x.dtype == np.float32
    with pytest.raises(ValueError, match="the data"):
        airig.load_state("state", build(matrix[::-1]), x0, METHOD)
    with pytest.raises(ValueError, match="the domain"):
        airig.load_state("state", build(matrix, jax.nn.relu), x0, METHOD)


@pytest.mark.parametrize(
    ("header", "arrays", "cause"),
    [
        ({"version": 3}, {}, "newer"),
        ({"format": "airig model"}, {}, "not an airig checkpoint"),
        ({"problem": None}, {}, "damaged"),
        ({}, {"state.x.u": np.zeros(3)}, "damaged"),
        ({}, {"state.x.w": np.zeros(2)}, "damaged"),
        ({}, {"state.x.u": np.array([None, None])}, "damaged"),  # needs pickle
    ],
)
def test_an_altered_file_is_refused(saved, header, arrays, cause):
    with pytest.raises(ValueError, match=cause):
        airig.load_state(altered(saved, header, **arrays), problem(), X0, METHOD)


def test_a_cut_or_corrupted_file_is_refused(saved):
    whole = saved.read_bytes()
    for content in (b"", whole[:-40], whole.replace(b"float64", b"float65")):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            airig.load_state(saved, problem(), X0, METHOD)
        assert saved.read_bytes() == content


def test_a_wrong_state_does_not_replace_the_file(saved):
    before = saved.read_bytes()
    with pytest.raises(TypeError, match="result's state"):
        airig.save_state(saved, X0, problem(), X0)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), airig.init(problem(), X0, METHOD))
    with pytest.raises(ValueError, match="another x0"):
        airig.save_state(saved, batch, problem(), X0)
    assert saved.read_bytes() == before
