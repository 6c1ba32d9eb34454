"""`solve` as a differentiable layer, beside Moreau and qpax.

256 members each find the point nearest t with G·x ≤ h, for 20 variables and 200 shared rows. With
cones, each row also has ‖s ∘ x‖ on its left. The call is jit(grad) of Σ sin(x) over the batch, in t
and h. A member's gradient is checked against that of the exact projection.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import airig_jax as airig

from . import conic
from .isolated import Job, add_limits, found_device, measure
from .projections import project
from .timing import print_table
from .versions import Versions, add_against

N, ROWS = 20, 200
AGREES = 1e-4
Member = Callable[[Any, Any], Any]


def by_solve(G: np.ndarray, S: np.ndarray | None) -> Member:
    def row(x: Any, record: Any) -> Any:
        g, h, s = record
        return g @ x - h + (0 if s is None else jnp.linalg.norm(s * x))

    def member(t: Any, h: Any) -> Any:
        cost = airig.Cost(lambda x: jnp.sum((x - t) ** 2) / 2)
        return airig.solve(airig.Problem(cost, airig.Inequality(row, (G, h, S))), np.zeros(N)).x

    return member


def by_moreau(G: np.ndarray, S: np.ndarray | None) -> Member:
    import moreau.jax

    A, cones = sp.csr_array(G), moreau.Cones(num_nonneg_cones=ROWS)
    settings = None
    if S is not None:
        A = conic.robust(G, S, np.zeros(ROWS), np.zeros(N)).A.tocsr()
        cones = moreau.Cones(so_cone_dims=[N + 1] * ROWS)
        # With equilibration, 0.4.1's gradients through cones are not those of its own solutions.
        settings = moreau.Settings(ipm_settings=moreau.IPMSettings(equilibrate_enable=False))
    P = sp.eye_array(N, format="csr")
    patterns = P.indptr, P.indices, A.indptr, A.indices
    solver = moreau.jax.Solver(N, A.shape[0], *patterns, cones, settings)

    def member(t: Any, h: Any) -> Any:
        limits = h if S is None else jnp.pad(h[:, None], ((0, 0), (0, N))).reshape(-1)
        return solver.solve(jnp.ones(N), jnp.asarray(A.data), -t, limits).x

    return member


def by_qpax(G: np.ndarray, S: None) -> Member:
    import qpax

    none = jnp.zeros((0, N)), jnp.zeros(0)
    # Its default smooths the gradient on purpose.
    exact = {"solver_tol": 1e-8, "target_kappa": 1e-8}
    return lambda t, h: qpax.solve_qp_primal(jnp.eye(N), -t, *none, G, h, **exact)


SOLVERS = {"solve": by_solve, "Moreau": by_moreau, "qpax": by_qpax}
PEERS = {"affine": ("Moreau", "qpax"), "cones": ("Moreau",)}


def exact_gradient(G: Any, S: Any, t: Any, h: Any) -> np.ndarray:
    """Of Σ sin(x) in t and then h."""
    projection = project(G, S, t, h)
    return projection.gradient(np.cos(projection.x))


def make_job(solver: str, cones: bool, members: int) -> Job:
    rng = np.random.default_rng(0)
    G, T = rng.standard_normal((ROWS, N)), rng.standard_normal((members, N))
    H, S = rng.uniform(1, 2, (members, ROWS)), rng.uniform(0, 0.3, G.shape) if cones else None
    layer = jax.vmap(SOLVERS[solver](G, S))

    def loss(T: Any, H: Any) -> Any:
        return jnp.sin(layer(T, H)).sum()

    def check(slopes: Any) -> list[Any]:
        exact = [exact_gradient(G, S, *each) for each in zip(T, H, strict=True)]
        errors = abs(np.hstack(slopes) - exact).max(axis=1)
        return [f"{(errors <= AGREES).sum()} of {members}", f"{errors.max():.0e}"]

    return Job(partial(jax.jit(jax.grad(loss, (0, 1))), T, H), check, compiles=True)


def rows(args: argparse.Namespace, versions: Versions) -> Iterator[list[Any]]:
    for case in args.cases:
        job = partial(make_job, cones=case == "cones", members=8 if args.quick else 256)
        runs = versions.measure(case, "solve", partial(job, "solve"))
        runs |= {p: measure(partial(job, p), args) for p in args.peers if p in PEERS[case]}
        for solver, run in runs.items():
            yield [case, solver, *run.cells(2)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--peers", nargs="*", choices=PEERS["affine"], default=PEERS["affine"])
    parser.add_argument("--quick", action="store_true", help="8 members, to check that it works")
    add_against(parser)
    add_limits(parser, time_limit=120)
    args = parser.parse_args(argv)
    versions = Versions(args)
    print(f"{found_device()}\n")
    header = ["rows", "solver", "warm, s", "cold, s", "peak, GiB"]
    print_table([*header, f"gradients within {AGREES:g}", "largest error"], rows(args, versions))
    versions.print_ratios()


if __name__ == "__main__":
    main()
