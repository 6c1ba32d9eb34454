"""`airig tune`: aIR-IG's grid of step sizes on an SVM."""

import argparse

import numpy as np

from ..._incremental.airig import AIRIG
from ..._incremental.driver import run
from ..._problem.result import Status
from . import DONE, NOT_SOLVED
from .data import accuracy, facts, source_name, training_data, understood
from .output import as_json, as_summary, check_outputs, note
from .runtime import jax_session
from .training import machines, model_of, search_steps


def execute(args: argparse.Namespace) -> int:
    check_outputs({"--plot": args.plot}, [args.file])
    data, gammas, grids = training_data(args), None, []
    with jax_session(cache=not args.no_cache):
        for svm in machines(data, args.C):  # the first class places the grid for all
            search = search_steps(svm, args.epochs, gammas)
            # The rows are γ0 and the columns b; η0 has one value.
            gammas, decays = np.asarray(search.gamma0)[:, 0, 0], np.asarray(search.b)[0, 0]
            diverged = np.asarray(search.status) == Status.NON_FINITE
            grids.append(np.where(diverged, np.nan, search.objective)[:, 0])
        assert gammas is not None
        objectives = np.sum(grids, axis=0)
        place = divmod(int(np.nan_to_num(objectives, nan=np.inf).argmin()), len(decays))
        best = {
            "gamma0": float(gammas[place[0]]),
            "eta0": 1.0,
            "b": float(decays[place[1]]),
            "r": 0.0,
        }
        note("Running the best setting")
        fits, objective, status = [], 0.0, Status.MAX_EPOCHS
        for svm in machines(data, args.C):
            result = run(svm.problem, svm.x0, AIRIG(best["gamma0"], b=best["b"]), args.epochs)
            fits.append(svm.coefficients(result.x))
            objective += float(result.objective)
            status = Status.NON_FINITE if result.status == Status.NON_FINITE else status
    right = accuracy(model_of(data, fits, args.C), data)
    try:
        if args.plot is not None:
            from . import plots  # slow to import

            title = f"{source_name(args)}, C = {args.C:g}: {args.epochs:,} epochs of aIR-IG"
            plots.save(args.plot, plots.heat_map(gammas, decays, objectives, place, title))
    finally:
        if args.json:
            grid = {"gamma0": gammas, "b": decays, "objective": objectives}
            report = {"status": status.name, "objective": objective, "accuracy": right}
            report |= facts(data) | {"C": args.C, "epochs": args.epochs, "best": best}
            print(as_json(report | {"grid": {name: each.tolist() for name, each in grid.items()}}))
        else:
            lines = [
                *understood(data),
                ("best (*)", "AIRIG(gamma0={gamma0:.4g}, eta0={eta0:g}, b={b:g})".format(**best)),
                ("objective", f"{objective:.9g} after {args.epochs:,} epochs, with C = {args.C:g}"),
                ("accuracy", f"{right:.2%} on the training rows"),
            ]
            print(_table(gammas, decays, objectives, place), end="\n\n")
            print(as_summary(lines, data.notices))
    return NOT_SOLVED if status is Status.NON_FINITE else DONE


def _table(
    gammas: np.ndarray, decays: np.ndarray, objectives: np.ndarray, best: tuple[int, int]
) -> str:
    def cell(row: int, column: int) -> str:
        value = objectives[row, column]
        text = "diverged" if np.isnan(value) else f"{value:.6g}"
        return text + ("*" if (row, column) == best else " ")

    rows = [["gamma0", *(f"b = {decay:g} " for decay in decays)]]
    for row, gamma in enumerate(gammas):
        rows.append([f"{gamma:.3g}", *(cell(row, column) for column in range(len(decays)))])
    return "\n".join(f"{first:<9}" + "".join(f"{c:>14}" for c in rest) for first, *rest in rows)
