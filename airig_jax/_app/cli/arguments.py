"""The subcommands and their flags. Each subcommand is run by the module of its name."""

import argparse
import math
from typing import Any, NoReturn

from ... import __version__
from ..files import add_read_options, printable
from . import comparison

AIRIG_EPOCHS, SOLVE_EPOCHS, TUNE_EPOCHS = 1000, 20_000, 100
_MOST_EPOCHS = 10**9


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="airig",
        description="Train and apply linear support vector machines with airig_jax.",
        epilog="Exit codes: 0 done, 1 not solved, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"airig {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in [
        ("svm", "train a soft-margin SVM", _add_svm),
        ("predict", "apply a saved model to a file", _add_predict),
        ("tune", "search for aIR-IG's step sizes on an SVM", _add_tune),
        (
            "compare",
            "race aIR-IG against projected methods, as its paper does",
            comparison.add_arguments,
        ),
    ]:
        description = f"{summary[0].upper()}{summary[1:]}."
        add_arguments(commands.add_parser(name, help=summary, description=description))
    return parser


def _add_svm(parser: argparse.ArgumentParser) -> None:
    _add_training(parser)
    add = parser.add_argument
    add("--test", metavar="FILE", help="also report the accuracy on this file")
    add("--model", metavar="OUT", help="save the model, for airig predict")
    add("--plot", metavar="OUT", help="draw the convergence and the scores, as .png, .pdf or .svg")
    add = parser.add_argument_group("solving").add_argument
    add(
        "--method",
        choices=("solve", "airig"),
        default="solve",
        help="solve checks its answer (the default); airig is tuned aIR-IG alone, which does not, "
        "and so exits with code 1",
    )
    add("--tol", type=_positive, help="the tolerance of solve (default: 1e-6)")
    add(
        "--epochs",
        type=_epochs,
        metavar="N",
        help=f"the most passes over the data (default: {SOLVE_EPOCHS}; for airig {AIRIG_EPOCHS})",
    )
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop training after this long")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists")
    add_read_options(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from airig svm --model")
    add("file", metavar="FILE", help="rows in the training file's format, with or without labels")
    add("--output", metavar="OUT", help="write the predictions here, not to standard output")
    add("--json", action="store_true", help="print one JSON object")
    add_read_options(parser, training=False)


def _add_tune(parser: argparse.ArgumentParser) -> None:
    _add_training(parser)
    add = parser.add_argument
    add(
        "--epochs",
        type=_epochs,
        default=TUNE_EPOCHS,
        metavar="N",
        help="passes over the data for each setting (default: %(default)s)",
    )
    add("--plot", metavar="OUT", help="draw the grid as a heat map, as .png, .pdf or .svg")
    add_read_options(parser)


def _add_training(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="LIBSVM, CSV or TSV, with labels (default: scikit-learn's breast-cancer data)",
    )
    add("--C", type=_positive, default=1.0, help="the price of a unit of hinge loss (default: 1)")
    add("--standardize", action="store_true", help="scale each feature to variance 1")
    add("--json", action="store_true", help="print one JSON object")
    add("--no-cache", action="store_true", help="neither keep nor reuse compiled programs")


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive, finite number")
    return value


def _epochs(text: str) -> int:
    value = _positive(text)
    if not value.is_integer() or value > _MOST_EPOCHS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number up to {_MOST_EPOCHS:,}")
    return int(value)
