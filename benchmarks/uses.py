"""`solve` inside JAX programs: one jitted solve, a sweep, two layers and a controller.

Each runs in float64 in a process of its own. Under `jit`, an error is the larger of the objective's
and the violation, against Clarabel's optimum or the exact projection. Under `jit(grad)`, it is that
of a member's gradient of Σ sin(x), in its target and limits.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .isolated import Job, add_limits, found_device
from .layer import AGREES
from .peers import ACCURACY
from .timing import print_table
from .use_cases import LAYERS, USES
from .versions import Versions, add_against

CALLS = {"jit": tuple(USES), "grad": LAYERS}


def make_job(case: str, call: str, quick: bool) -> Job:
    use = USES[case](quick)

    def loss(*inputs: Any) -> tuple[Any, Any]:
        x, solved = use.fn(*inputs)
        return jnp.sin(x).sum(), solved

    def check(value: Any) -> list[str]:
        found, solved = jax.device_get(value)
        if call == "jit":
            errors, allowed = np.array(use.errors(found)), ACCURACY
        else:
            errors, allowed = abs(np.hstack(found) - use.exact_gradients()).max(axis=1), AGREES
        shares = [f"{np.sum(each)} of {len(errors)}" for each in (solved, errors <= allowed)]
        return [*shares, f"{errors.max():.0e}"]

    fn = use.fn if call == "jit" else jax.grad(loss, (0, 1), has_aux=True)
    return Job(partial(jax.jit(fn), *jax.device_put(use.inputs)), check, compiles=True)


def rows(args: argparse.Namespace, versions: Versions) -> Iterator[list[Any]]:
    for call in args.calls:
        for case in (case for case in args.cases if case in CALLS[call]):
            job = partial(make_job, case, call, args.quick)
            for name, run in versions.measure(case, call, job).items():
                yield [case, name, *run.cells(3)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(USES), default=list(USES))
    parser.add_argument("--calls", nargs="+", choices=list(CALLS), default=list(CALLS))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_against(parser)
    add_limits(parser, time_limit=300)
    args = parser.parse_args(argv)
    versions = Versions(args)
    print(f"{found_device()}\n")
    print(f"An answer is right within {ACCURACY:g}, and a gradient within {AGREES:g}.\n")
    header = ["case", "call", "warm, s", "cold, s", "peak, GiB", "solved", "right", "largest error"]
    print_table(header, rows(args, versions))
    versions.print_ratios()


if __name__ == "__main__":
    main()
