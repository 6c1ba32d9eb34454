"""`airig svm`: train, report, and save what was asked for."""

import argparse
import math
from typing import Any

from ..._problem.result import Status
from ..classes import weakness
from ..files import InputError, ReadOptions
from ..files.dataset import read_encoded
from ..files.model import save_model
from ..files.schema import Dataset
from . import DONE, NOT_SOLVED
from .data import accuracy, described, facts, source_name, training_data, understood
from .output import as_json, as_summary, check_outputs
from .runtime import jax_session
from .training import Outcome, checkpoint_paths, train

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
    for path in checkpoint_paths(args.checkpoint, data)[1:]:
        check_outputs(outputs | {"--checkpoint": path}, [args.file, args.test])
    if args.test is not None:
        options = ReadOptions.from_args(args)
        test = read_encoded(args.test, data.encoding, options, require_labels=True)
    with jax_session(cache=not args.no_cache):
        outcome = train(data, args)
    report, failures = _report(args, outcome, data, test), [*outcome.failures]
    try:
        failures += _write_files(args, outcome, data, report)
    finally:
        print(as_json(report) if args.json else _summary(args, report, data, test))
    if failures:
        raise InputError("; ".join(failures))
    return DONE if outcome.status is Status.SOLVED else NOT_SOLVED


def _report(
    args: argparse.Namespace, outcome: Outcome, data: Dataset, test: Dataset | None
) -> dict[str, Any]:
    status = outcome.status
    message = _MESSAGES.get(status, f"Progress stopped short of the tolerance. {_HARD}")
    report = {
        "status": status.name,
        "message": _UNCHECKED if (args.method, status) == ("airig", Status.MAX_EPOCHS) else message,
        "objective": outcome.objective,
        "accuracy": accuracy(outcome.model, data),
        **facts(data),
        "C": args.C,
        "method": args.method,
        "epochs": outcome.epochs,
        "resumed_from": outcome.resumed_from,
        "seconds": outcome.seconds,
        "written": [],
    }
    if weak := weakness(outcome.model.classify(data.features), data.labels):
        report["notices"].append(f"{weak}. Try --standardize, a larger --C or other features")
    if test is not None:
        report["notices"] += test.notices
        report["test_accuracy"] = accuracy(outcome.model, test)
        report["test_rows"] = test.features.shape[0]
        report["test_missing_cells"] = test.missing_cells
    return report


def _write_files(
    args: argparse.Namespace, outcome: Outcome, data: Dataset, report: dict[str, Any]
) -> list[str]:
    """Write each output, whatever becomes of the others, and say which failed."""

    def plot(path: str) -> None:
        from . import plots  # slow to import

        title = f"{source_name(args)}, C = {args.C:g}: {outcome.status.name}"
        scores, classes = outcome.model.scores(data.features), data.encoding.classes
        plots.save(path, plots.training(outcome.curve, scores, data.labels, classes, title))

    in_time = outcome.seconds < (args.time_limit or math.inf)
    cancelled = outcome.status is Status.INTERRUPTED and in_time
    failures = []
    for path, write in (args.model, lambda to: save_model(to, outcome.model)), (args.plot, plot):
        if path is not None and (cancelled or outcome.status is Status.NON_FINITE):
            report["notices"].append(f"{path} was not written")
        elif path is not None:
            try:
                write(path)
                report["written"].append(path)
            except InputError as error:
                failures.append(str(error))
    return failures


def _summary(
    args: argparse.Namespace, report: dict[str, Any], data: Dataset, test: Dataset | None
) -> str:
    lines = [
        *understood(data),
        ("status", "{status} after {epochs:,} epochs, {seconds:.1f} s. {message}".format(**report)),
        ("objective", f"{report['objective']:.9g} with C = {args.C:g}"),
        ("accuracy", f"{report['accuracy']:.2%} on the training rows"),
    ]
    if test is not None:
        lines.append(("test", f"{report['test_accuracy']:.2%} on {described(test)}"))
    lines += [("wrote", path) for path in report["written"]]
    return as_summary(lines, report["notices"])
