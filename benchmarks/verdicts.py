"""How often `solve` reaches a verdict on problems in disguise, and whether one is ever wrong."""

import argparse
from collections import Counter
from collections.abc import Sequence

import jax
import numpy as np

import airig_jax as airig
from benchmarks.planted import FAMILIES, KINDS, SOLVABLE, Disguised
from benchmarks.timing import print_table

DTYPES = {"float64": (np.float64, 1e-6), "float32": (np.float32, 1e-4)}
OUTCOMES = RIGHT, UNFINISHED, WRONG = "right", "no verdict", "wrong"
MOST_EPOCHS = 2000
# Beyond this shift, neighbouring float32 numbers are over a third of the tolerance apart.
NEAR = 300


def outcome(case: Disguised, tol: float) -> str:
    """`SOLVED` must be as accurate as docs/statuses.md says, by its own account and by NumPy's."""
    result = airig.solve(case.problem, case.x0, max_epochs=MOST_EPOCHS)
    status = airig.Status(int(result.status)).name
    if status not in KINDS:
        return UNFINISHED
    objectives = np.array([float(result.objective), case.measured(result.x)[0]])
    accurate = abs(objectives - case.optimum).max() <= 10 * tol * (1 + abs(case.optimum))
    holds = {SOLVABLE: accurate and result.violation <= tol, "INFEASIBLE": result.violation > 0}
    return RIGHT if status == case.kind and holds.get(status, result.violation <= tol) else WRONG


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtypes", nargs="+", choices=list(DTYPES), default=list(DTYPES))
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seeds", type=int, default=134, help="for each family")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="three seeds")
    args = parser.parse_args(argv)
    seeds = range(args.first_seed, args.first_seed + (3 if args.quick else args.seeds))
    counts: dict[tuple[str, str], Counter[str]] = {}

    def row(name: str, family: str) -> list[object]:
        dtype, tol = DTYPES[name]
        jax.config.update("jax_enable_x64", dtype is np.float64)
        wrong = []
        for seed in seeds:
            case = Disguised(family, seed, dtype)
            if case.kind not in args.kinds:
                continue
            found = outcome(case, tol)
            wrong += [seed] * (found == WRONG)
            shift = f"shift {'within' if case.distance <= NEAR else 'beyond'} {NEAR}"
            for group in (family, "all", case.kind, shift):
                counts.setdefault((name, group), Counter())[found] += 1
        return [
            name,
            family,
            *(counts.get((name, family), Counter())[each] for each in OUTCOMES),
            wrong or "",
        ]

    rows = (row(name, family) for name in args.dtypes for family in args.families)
    print_table(["dtype", "family", *OUTCOMES, "wrong seeds"], rows)
    totals = (
        [*key, n.total(), *(n[each] for each in OUTCOMES), f"{n[RIGHT] / n.total():.1%}"]
        for key, n in sorted(counts.items())
        if key[1] not in FAMILIES
    )
    print_table(["dtype", "problems", "count", *OUTCOMES, "share"], totals)


if __name__ == "__main__":
    main()
