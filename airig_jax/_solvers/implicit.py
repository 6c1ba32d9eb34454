import numpy as np

from . import program


def differentiable_solve(problem, x0, earlier, state, settings, polish):
    state = program.start(problem, x0, earlier, state)
    state = program.advance(problem, x0, state, settings, np.int32(2**31 - 1), polish)
    return program.finish(problem, x0, state, np.int32(1))
