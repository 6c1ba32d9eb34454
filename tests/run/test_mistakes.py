import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from airig_jax import Cost, Equality, Hinge, Inequality, Problem, sets

A = np.ones((4, 3))
WITH_NAN = np.where(np.arange(4)[:, None] == 2, np.nan, A)


def budget(x, record):
    return record @ x


def run(problem, x0=A[0], **options):
    return airig.run(problem, x0, airig.AIRIG(), **{"epochs": 1, **options})


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: Problem(Cost(budget, (A, A[:3]))), ValueError, r"Cost budget.*\[1\] has 3"),
        (lambda: Problem(Cost(budget, WITH_NAN, name="fit")), ValueError, "fit.*NaN.*record 2"),
        (lambda: Problem(Cost(budget, scipy.sparse.csr_array(WITH_NAN))), ValueError, "record 2"),
        (lambda: Problem(Cost(budget, (A, 1.0))), ValueError, r"data\[1\] is a scalar"),
        (lambda: Problem(Cost(budget, ["a", "b"])), TypeError, "real or complex numbers"),
        (lambda: Problem([], [Inequality(budget)]), TypeError, r"constraints\[0\].*fn\(x\)"),
        (lambda: Problem(Cost(lambda x: x, A)), TypeError, r"objective\[0\].*fn\(x, record\)"),
        (lambda: Problem(Cost(A, budget)), TypeError, "must be a function"),
        (lambda: Problem(Equality(budget, A)), TypeError, "wrong list"),
        (lambda: Problem(budget), TypeError, "wrap it in Cost"),
        (lambda: Problem(Hinge(budget, A, weight=-1)), ValueError, "Hinge budget.*not negative"),
        (lambda: Problem(Hinge(budget, A, weight=[1, 2])), ValueError, "each of the 4 records"),
        (lambda: Problem(Cost(budget, A), agents=5), ValueError, "agents=5.*only 4 records"),
        (lambda: Problem(Cost(budget, A), agents=0), ValueError, "agents must be at least 1"),
        (lambda: Problem(Cost(budget, A), agents=2.0), TypeError, "agents must be a Python int"),
        (lambda: Problem(domain=(0.0, 1.0)), TypeError, "sets.Box"),
        (lambda: Problem(domain=sets.Simplex), TypeError, r"write Simplex\("),
        (lambda: Problem(nonnegative=[0, 2]), TypeError, "boolean mask"),
        (lambda: sets.Box([0, 2], 1), ValueError, "crossed bounds.*entry 1"),
        (lambda: sets.Box(np.nan, 1), ValueError, "NaN"),
        (lambda: sets.Ball(-1), ValueError, "radius must be at least 0"),
        (lambda: airig.AIRIG(b=0.5), ValueError, "b must lie"),
        (lambda: airig.AIRIG(r=1), ValueError, "r must lie"),
        (lambda: airig.AIRIG(gamma0=0), ValueError, "gamma0 must be positive"),
        (lambda: airig.AIRIG(penalty="l1"), ValueError, "'squared' or 'hinge'"),
        (lambda: run(Problem(Cost(budget, A)), np.ones(2)), TypeError, r"budget.*shape \(2,\)"),
        (lambda: run(Problem([], Inequality(lambda x: x <= 1))), TypeError, "booleans"),
        (lambda: run(Problem(Cost(lambda x: None))), TypeError, "returned NoneType"),
        (lambda: run(Problem(domain={"w": None})), ValueError, "not a prefix"),
        (
            lambda: run(Problem(domain=sets.Box(np.zeros(2), 1))),
            ValueError,
            "lower bound has shape",
        ),
        (lambda: run(Problem(domain=jnp.sum)), ValueError, "projection function"),
        (lambda: run(Problem(nonnegative=[True, False])), ValueError, "nonnegative has shape"),
        (lambda: run(Problem(), np.arange(3)), TypeError, "float32 or float64"),
        (lambda: run(Problem(), WITH_NAN), ValueError, "x0 must be finite"),
        (lambda: run(Problem(), (A, A.astype("f4"))), TypeError, "mixes float32 and float64"),
        (lambda: run(Problem(), epochs=-1), ValueError, "epochs must be at least 0"),
        (lambda: run(Problem(), shuffle=True), TypeError, "integer seed"),
        (lambda: run(Problem(), state=run(Problem(), A).state), ValueError, "another problem"),
    ],
)
def test_a_mistake_names_its_cause(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
