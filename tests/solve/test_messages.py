"""A result's advice fits its solver and its dtype, whatever the status."""

import itertools
import re

import numpy as np
import pytest

import airig_jax as airig
from airig_jax import Status
from airig_jax._problem.result import Doubt
from airig_jax._problem.trees import replace

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
PROBLEM = airig.Problem(airig.Cost(lambda x: (x - 2) ** 2), airig.Inequality(lambda x: x - 1))
OF_RUN = r"\brun\b|gamma"
OF_SOLVE = r"max_epochs|\btol\b|polish|airig_epochs"
OF_FLOAT32 = r"float32|float64|x64|more digits"
UNDEFINED = r"\b(host|polish(?!=False)|turns?|leaves|forces)\b"


def result_of(dtype, status, **fields):
    zero = dtype(0)
    return airig.Result(zero, zero, zero, np.int32(status), np.int32(9), None, None, **fields)


@DTYPES
@pytest.mark.parametrize("status", Status)
def test_solve(status, dtype):
    unfinished = status in (Status.STALLED, Status.MAX_EPOCHS)
    for doubt, newton, labels in itertools.product(Doubt, (0, 4), ((), ("a term",))):
        work = airig.Work(np.int32(0 if newton else 9), np.int32(2 * newton), np.int32(newton))
        fields = {"_doubt": np.int32(doubt), "_kinks": labels, "_determinants": labels}
        message = result_of(dtype, status, work=work, **fields).message
        assert message.startswith(status.message) and message.endswith(".")
        assert not re.search(f"{OF_RUN}|{UNDEFINED}|  ", message)
        rounded = status == Status.STALLED or (unfinished and doubt == Doubt.ROUNDING)
        needs_digits = bool(dtype is np.float32 and newton and rounded)
        assert bool(re.search(OF_FLOAT32, message)) == needs_digits
        assert ("polish=False" in message) == (unfinished and not newton)
        assert ("max_epochs" in message) == (status == Status.MAX_EPOCHS)
        named = unfinished or status == Status.NON_FINITE
        assert ("a term" in message) == bool(labels and named)


@DTYPES
@pytest.mark.parametrize("status", [Status.MAX_EPOCHS, Status.NON_FINITE])
def test_run(status, dtype):
    result = airig.run(PROBLEM, dtype(0), airig.AIRIG(0.1, 1.0), 1)
    message = replace(result, status=np.int32(status)).message
    assert re.search(OF_RUN, message)
    assert not re.search(f"{OF_SOLVE}|{OF_FLOAT32}|{UNDEFINED}", message)


@pytest.mark.parametrize("status", Status)
def test_a_bare_status_knows_neither_solver_nor_dtype(status):
    assert not re.search(f"{OF_RUN}|{OF_FLOAT32}|{UNDEFINED}|max_epochs", status.message)


@pytest.mark.parametrize("polish", [True, False])
def test_solves_own_results_carry_what_the_advice_needs(polish):
    result = airig.solve(PROBLEM, 0.0, max_epochs=2, polish=polish)
    assert result.status == Status.MAX_EPOCHS and "max_epochs" in result.message
    assert ("polish=False" in result.message) != polish
