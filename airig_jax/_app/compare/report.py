"""The runs as a table or as JSON."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

from .experiment import Run

_ROW = "{:<15} {:>10} {:>8} {:>9} {:>6} {:>7}  {}"


def as_table(runs: Sequence[Run]) -> str:
    lines, cell = [], None
    for run in runs:
        if cell != (run.samples, run.features):
            cell = run.samples, run.features
            lines += [
                f"N = {run.samples}, n = {run.features}, optimum {run.optimum:.8g}",
                _ROW.format("method", "steps", "error", "violation", "run", "compile", "settings"),
            ]
        settings = " ".join(f"{name}={value}" for name, value in run.settings.items())
        lines.append(
            _ROW.format(
                run.method,
                f"{run.steps:,}",
                f"{run.errors()[-1]:.1e}",
                f"{run.violation:.1e}",
                f"{run.seconds:.2f}",
                f"{run.compile_seconds:.2f}",
                f"{settings} {run.status or ''}".strip(),
            )
        )
    lines.append("The error is |f - f*| / f*. Times are CPU seconds.")
    return "\n".join(lines).replace("\nN = ", "\n\nN = ")


def as_json(runs: Sequence[Run]) -> str:
    return json.dumps({"runs": [_finite(dataclasses.asdict(run)) for run in runs]})


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
