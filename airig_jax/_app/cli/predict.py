"""`airig predict`: apply a saved model. It needs no JAX."""

import argparse
import sys

import numpy as np

from ..files import ReadOptions
from ..files.dataset import read_encoded
from ..files.model import load_model, signs
from ..files.predictions import format_predictions, write_predictions
from . import DONE
from .data import accuracy, facts, understood
from .output import as_json, as_summary, check_outputs


def execute(args: argparse.Namespace) -> int:
    check_outputs({"--output": args.output}, [args.model, args.file])
    model = load_model(args.model)
    data = read_encoded(args.file, model.encoding, ReadOptions.from_args(args))
    labels = [model.encoding.classes[each] for each in model.classify(data.features).tolist()]
    class_scores = model.scores(data.features)
    scores, lines = class_scores.max(axis=1), understood(data)
    report = {"status": "DONE", "objective": None, "accuracy": None, **facts(data)}
    if data.labels is not None:
        margins = np.column_stack(signs(data.labels, model.encoding.classes)) * class_scores
        loss = np.maximum(1 - margins, 0).sum()
        report["objective"] = 0.5 * np.vdot(model.weights, model.weights) + model.C * loss
        report["accuracy"] = accuracy(model, data)
        lines.append(("accuracy", f"{report['accuracy']:.2%}"))
    if args.output is not None:
        write_predictions(args.output, labels, scores)
        lines.append(("wrote", args.output))
    if args.json:
        if len(model.weights) > 1:
            report["class_scores"] = class_scores.tolist()
        print(as_json(report | {"predictions": labels, "scores": scores.tolist()}))
    elif args.output is not None:
        print(as_summary(lines, data.notices))
    else:
        print(format_predictions(labels, scores), end="", flush=True)
        print(as_summary(lines, data.notices), file=sys.stderr)
    return DONE
