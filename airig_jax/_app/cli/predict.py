"""`airig predict`: apply a saved model. It needs no JAX."""

import argparse
import sys

import numpy as np

from ..files import ReadOptions
from ..files.dataset import read_encoded
from ..files.model import load_model
from ..files.predictions import format_predictions, write_predictions
from . import DONE
from .data import described, facts
from .output import as_json, as_summary, check_outputs


def execute(args: argparse.Namespace) -> int:
    check_outputs({"--output": args.output}, [args.model, args.file])
    model = load_model(args.model)
    data = read_encoded(args.file, model.encoding, ReadOptions.from_args(args))
    labels, scores = model.predict(data.features), model.decision_function(data.features)
    lines, accuracy, objective = [("data", described(data))], None, None
    if data.labels is not None:
        accuracy = model.accuracy(data.features, data.labels)
        loss = float(np.maximum(1 - data.labels * scores, 0).sum())
        objective = 0.5 * float(model.weights @ model.weights) + model.C * loss
        lines.append(("accuracy", f"{accuracy:.2%}"))
    if args.output is not None:
        write_predictions(args.output, labels, scores)
        lines.append(("wrote", args.output))
    if args.json:
        report = {"status": "DONE", "objective": objective, "accuracy": accuracy, **facts(data)}
        print(as_json(report | {"predictions": labels, "scores": scores.tolist()}))
    elif args.output is not None:
        print(as_summary(lines, data.notices))
    else:
        print(format_predictions(labels, scores), end="", flush=True)
        print(as_summary(lines, data.notices), file=sys.stderr)
    return DONE
