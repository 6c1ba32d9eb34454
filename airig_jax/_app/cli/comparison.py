"""The flags of `airig compare`. Heavy imports wait until it runs, so that --help is instant."""

import argparse
import itertools
import math
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=float,
        default=1.0,
        help="CPU time for each method on each problem; tuning takes twice as long again "
        "(default: 1; the paper used 200)",
    )
    parser.add_argument(
        "--samples",
        type=int,
        nargs="+",
        default=[100, 200, 500],
        metavar="N",
        help="numbers of samples (default: 100 200 500)",
    )
    parser.add_argument(
        "--features",
        type=int,
        nargs="+",
        default=[50, 100],
        metavar="n",
        help="numbers of features (default: 50 100)",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("compare.png"),
        metavar="OUT",
        help="where to write the figure, as .png, .pdf or .svg (default: compare.png)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")


def execute(args: argparse.Namespace) -> int:
    from ..._baselines.qp import require_solvers
    from ..compare.experiment import CANDIDATES, SOLVE, Experiment, Run
    from ..compare.figure import draw
    from ..compare.report import as_json, as_table
    from ..compare.svm import AGENTS
    from . import plots
    from .output import check_outputs

    _check(args, AGENTS)
    check_outputs({"--plot": str(args.plot)}, [])
    require_solvers()
    sizes = list(itertools.product(sorted(set(args.samples)), sorted(set(args.features))))
    names = [*CANDIDATES, SOLVE]
    runs: list[Run] = []
    try:
        for samples, features in sizes:
            experiment = Experiment(samples, features, args.seconds)
            for name in names:
                count = f"[{len(runs) + 1}/{len(sizes) * len(names)}]"
                print(f"{count} N = {samples}, n = {features}: {name}", file=sys.stderr, flush=True)
                runs.append(experiment.run(name))
    except KeyboardInterrupt:
        if not runs:
            raise
        print("Interrupted: these are the runs that finished.", file=sys.stderr)
    # The numbers come first, so that they survive a failure to write the figure.
    print(as_json(runs) if args.json else as_table(runs), flush=True)
    plots.save(str(args.plot), draw(runs))
    print(f"Wrote {str(args.plot)!r}.", file=sys.stderr)
    return 0 if len(runs) == len(sizes) * len(names) else 1


def _check(args: argparse.Namespace, agents: int) -> None:
    """Refuse now what would otherwise fail after minutes of work."""
    if not 0 < args.seconds < math.inf:
        raise ValueError(f"--seconds must be positive and finite, but got {args.seconds}")
    if min(args.samples) < agents:
        raise ValueError(f"--samples must be at least {agents}, one for each agent")
    if min(args.features) < 1:
        raise ValueError("--features must be at least 1")
