"""`airig svm`: train, report, and save what was asked for."""

import argparse
import math
from typing import Any

from ..._problem.result import Status
from ..files import InputError, ReadOptions
from ..files.dataset import Dataset, read_encoded
from ..files.model import Model, save_model
from ..svm import SVM
from . import DONE, NOT_SOLVED
from .data import described, facts, source_name, training_data
from .output import as_json, as_summary, check_outputs
from .runtime import jax_session
from .training import Outcome, train

_UNCHECKED = "aIR-IG alone does not check how near the optimum it is; --method solve does."
_HARD = "Try --standardize, a smaller --C or a larger --tol."
_MESSAGES = {
    Status.SOLVED: "Optimal within the tolerance.",
    Status.MAX_EPOCHS: "The epochs ran out. Raise --epochs, or try --standardize.",
    Status.INTERRUPTED: "Stopped early. With --checkpoint, the same command goes on from here.",
    Status.NON_FINITE: f"A value overflowed. {_HARD}",
}


def execute(args: argparse.Namespace) -> int:
    if args.method == "airig" and args.tol is not None:
        raise InputError("--tol has no effect on --method airig, which runs for --epochs")
    outputs = {"--model": args.model, "--plot": args.plot, "--checkpoint": args.checkpoint}
    check_outputs(outputs, [args.file, args.test])
    data, test = training_data(args), None
    if args.test is not None:
        options = ReadOptions.from_args(args)
        test = read_encoded(args.test, data.encoding, options, require_labels=True)
    with jax_session(cache=not args.no_cache):
        svm = SVM(data.features, data.labels, args.C)
        outcome = train(svm, args)
        model = Model(data.encoding, *svm.coefficients(outcome.result.x), args.C)
    report = _report(args, outcome, model, data, test)
    try:
        _write_files(args, outcome, model, report)
    finally:  # a full disk must not cost the user the numbers too
        print(as_json(report) if args.json else _summary(args, report, data, test))
    return DONE if outcome.status is Status.SOLVED else NOT_SOLVED


def _report(
    args: argparse.Namespace, outcome: Outcome, model: Model, data: Dataset, test: Dataset | None
) -> dict[str, Any]:
    def accuracy(rows: Dataset) -> float:
        assert rows.labels is not None
        return model.accuracy(rows.features, rows.labels)

    status = outcome.status
    message = _MESSAGES.get(status, f"Progress stopped short of the tolerance. {_HARD}")
    report = {
        "status": status.name,
        "message": _UNCHECKED if (args.method, status) == ("airig", Status.MAX_EPOCHS) else message,
        "objective": float(outcome.result.objective),
        "accuracy": accuracy(data),
        **facts(data),
        "C": args.C,
        "method": args.method,
        "epochs": int(outcome.result.epochs),
        "resumed_from": outcome.resumed_from,
        "seconds": outcome.seconds,
        "written": [],
    }
    if test is not None:
        report["notices"] += test.notices
        report["test_accuracy"] = accuracy(test)
        report["test_rows"] = test.features.shape[0]
        report["test_missing_cells"] = test.missing_cells
    return report


def _write_files(
    args: argparse.Namespace, outcome: Outcome, model: Model, report: dict[str, Any]
) -> None:
    in_time = outcome.seconds < (args.time_limit or math.inf)
    cancelled = outcome.status is Status.INTERRUPTED and in_time
    if cancelled or outcome.status is Status.NON_FINITE:
        unwritten = filter(None, (args.model, args.plot))
        report["notices"] += [f"{path} was not written" for path in unwritten]
        return
    if args.model is not None:
        save_model(args.model, model)
        report["written"].append(args.model)
    if args.plot is not None:
        from . import plots  # slow to import

        title = f"{source_name(args)}, C = {args.C:g}: {outcome.status.name}"
        plots.save(args.plot, plots.convergence(outcome.curve, title))
        report["written"].append(args.plot)


def _summary(
    args: argparse.Namespace, report: dict[str, Any], data: Dataset, test: Dataset | None
) -> str:
    lines = [
        ("data", described(data)),
        ("classes", "{} (negative), {} (positive)".format(*report["classes"])),
        ("status", "{status} after {epochs:,} epochs, {seconds:.1f} s. {message}".format(**report)),
        ("objective", f"{report['objective']:.9g} with C = {args.C:g}"),
        ("accuracy", f"{report['accuracy']:.2%} on the training rows"),
    ]
    if test is not None:
        lines.append(("test", f"{report['test_accuracy']:.2%} on {described(test)}"))
    lines += [("wrote", path) for path in report["written"]]
    return as_summary(lines, report["notices"])
